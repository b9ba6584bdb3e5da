// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Initializable} from "@openzeppelin/contracts/proxy/utils/Initializable.sol";

/// @title Each wallet's names for IDs
/// @notice Every change raises a name's version, and must state the version that it replaces. So of two
/// writers who have read the same version only one succeeds. A removed name keeps its version.
contract Names is Initializable {
    struct Record {
        /// The ID as text, or nothing if the name is not set.
        bytes id;
        uint64 version;
        /// One more than the name's index in its owner's list, or 0 if it is not set.
        uint64 place;
    }

    struct Entry {
        bytes name;
        bytes id;
        uint64 version;
    }

    uint256 private constant MAX_NAME = 64;
    uint256 private constant MAX_ID = 128;
    uint256 private constant PAGE = 256;

    mapping(address owner => mapping(bytes name => Record)) private _records;
    mapping(address owner => bytes[] names) private _lists;

    /// @notice A name was set, or was removed if `id` is empty.
    event NameChanged(address indexed owner, bytes name, bytes id, uint64 version);

    error BadName(uint256 maxName, uint256 maxId);
    error WrongVersion(uint64 current);
    error NoSuchName();

    constructor() {
        _disableInitializers();
    }

    /// @notice Sets up a new proxy, which has nothing to be told.
    // solhint-disable-next-line no-empty-blocks
    function initialize() external initializer {}

    /// @notice Points one of the caller's names at an ID. A name that was never set has version 0.
    function set(bytes calldata name, bytes calldata id, uint64 version) external {
        require(name.length != 0 && name.length <= MAX_NAME && id.length != 0 && id.length <= MAX_ID, BadName(MAX_NAME, MAX_ID));
        Record storage record = _change(name, id, version);
        if (record.place != 0) return;
        _lists[msg.sender].push(name);
        record.place = uint64(_lists[msg.sender].length);
    }

    /// @notice Removes one of the caller's names.
    function remove(bytes calldata name, uint64 version) external {
        (Record storage record, bytes[] storage list) = (_change(name, name[:0], version), _lists[msg.sender]);
        require(record.place != 0, NoSuchName());
        bytes memory last = list[list.length - 1];
        list[record.place - 1] = last;
        _records[msg.sender][last].place = record.place;
        list.pop();
        record.place = 0;
    }

    /// @notice A name's ID, which is empty if the name is not set, and its version.
    function get(address owner, bytes calldata name) external view returns (bytes memory id, uint64 version) {
        return (_records[owner][name].id, _records[owner][name].version);
    }

    /// @notice A page of a wallet's names, in no order, and the number of them all.
    function namesOf(address owner, uint256 skip) external view returns (Entry[] memory page, uint256 total) {
        bytes[] storage list = _lists[owner];
        total = list.length;
        uint256 rest = total > skip ? total - skip : 0;
        page = new Entry[](rest < PAGE ? rest : PAGE);
        for (uint256 i = 0; i < page.length; ++i) {
            bytes memory name = list[skip + i];
            page[i] = Entry(name, _records[owner][name].id, _records[owner][name].version);
        }
    }

    function _change(bytes calldata name, bytes calldata id, uint64 version) private returns (Record storage record) {
        record = _records[msg.sender][name];
        require(record.version == version, WrongVersion(record.version));
        (record.id, record.version) = (id, version + 1);
        emit NameChanged(msg.sender, name, id, version + 1);
    }
}

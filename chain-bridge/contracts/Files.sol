// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {Allocation} from "./Allocation.sol";
import {Keys} from "./Keys.sol";


/// @title The calls that owners and readers make on insured files
abstract contract Files is Allocation {
    /// A file as version 1 described it.
    // solhint-disable-next-line gas-struct-packing
    struct File {
        address owner;
        uint96 value;
        /// What is left of the owner's prepayment.
        uint96 balance;
        uint96 paidOut;
        uint64 size;
        /// The number of the file's first replica. The others follow it, segment by segment.
        uint64 first;
        uint32 segmentSize;
        /// It is always 0.
        uint32 alive;
        /// The current round, or the one in which the file has ended.
        uint32 checked;
        uint32 deadline;
        uint16 copies;
        uint16 confirmed;
        uint8 segments;
        State state;
    }

    /// @dev The most parts of a file. A larger one has segments of up to this many times the size limit.
    uint256 private constant MAX_PARTS = 32;
    /// @dev The gas that a file prepays: for the committee's two decisions about it, and for its part of each round.
    uint256 private constant UPLOAD_GAS = 800_000;
    uint256 private constant ROUND_GAS = 10_000;
    /// @dev It is over 700 years at the default period.
    uint256 private constant MAX_ROUNDS = 1 << 20;

    error BadFile();
    error AlreadyAdded(uint64 file);
    error TooFewSectors();
    error OverHalfFull();
    error OverInsured();

    /// @notice Like `insure`, with as many rounds as the value sent pays for.
    function add(bytes32[] calldata roots, uint64 size, uint96 value) external payable {
        insure(roots, size, value, 0);
    }

    /// @notice Prepays more rounds for a file. Anyone may call it, and gets credit for a part of a round.
    // The rounds are whole, so the division has to come first.
    // slither-disable-next-line divide-before-multiply
    function extend(uint64 id) external payable {
        FileRecord storage file = _files[id];
        require(_isLive(file), FileHasEnded());
        uint256 rounds = msg.value / file.rent;
        require(rounds <= MAX_ROUNDS, BadFile());
        _addCredit(msg.sender, msg.value - rounds * file.rent);
        if (file.state == State.Pending) {
            file.rounds += uint32(rounds);
            require(file.rounds <= MAX_ROUNDS, BadFile());
            return;
        }
        _subtract(_ending[file.end], file);
        file.end += uint32(rounds);
        require(file.end - round <= 2 * MAX_ROUNDS, BadFile());
        _add(_ending[file.end], file);
        _journal.push(id);
    }

    /// @notice Ends a file's insurance at once. It also refunds a file whose upload has run out of time.
    function discard(uint64 id) external {
        FileRecord storage file = _files[id];
        require(file.owner == msg.sender, NotYours());
        require(file.state == State.Pending || _isInsured(file), FileHasEnded());
        _close(id, State.Discarded);
    }

    /// @notice Pays the traffic fee for one replica to its provider, which then serves it to `reader`.
    function get(uint64 id, bytes32 reader) external payable {
        FileRecord storage file = _fileOf(id);
        require(_isInsured(file) && id % MAX_REPLICAS < _countOf(file), OutOfTurn());
        SectorRecord storage sector = _sectors[_holdingOf(id).sector];
        require(_isServing(sector), OutOfTurn());
        uint256 fee = TRAFFIC_ROUNDS * 32 * _wordsOf(file.size, file.segments) * _policy.byteRent;
        require(msg.value == fee, WrongAmount(fee));
        _addCredit(sector.operator, fee);
        paidAt[id][reader] = block.timestamp;
    }

    /// @notice Adds a file with the Merkle roots of its segments. The value sent prepays its fees, and its rent for
    /// `rounds`. The rest is sent back. The file counts toward the network's limits only once it is insured.
    function insure(bytes32[] calldata roots, uint64 size, uint96 value, uint256 rounds) public payable {
        uint64 id = uint64(_files.length);
        bytes32 content = keccak256(abi.encodePacked(roots, size, value));
        require(!_isLive(_files[latestOf[msg.sender][content]]), AlreadyAdded(latestOf[msg.sender][content]));
        File memory planned = plan(size, value);
        require(roots.length == planned.segments && rounds <= MAX_ROUNDS, BadFile());
        // A root of 0 would stand for a file of zeros.
        for (uint256 i = 0; i < roots.length; ++i) require(roots[i] != 0, BadFile());

        FileRecord storage file = _files.push();
        (file.owner, file.value, file.size, file.copies, file.segments) = (msg.sender, value, size, planned.copies, planned.segments);
        (file.state, file.since, file.end, file.ranges) = (State.Pending, round, round + _uploadRounds(planned), uint32(_ranges.length));
        uint256 change = _charge(file, planned, rounds);
        require(_capacity >= _policy.minCapacity, TooFewSectors());
        require(_fitsCapacity(file), OverHalfFull());
        require(_fitsDeposits(file), OverInsured());
        file.roots = Keys.store(abi.encodePacked(roots));
        _filesOf[msg.sender].push(id);
        latestOf[msg.sender][content] = id;
        ++_pending;
        emit FileChanged(id, State.Pending);
        if (change != 0) _send(msg.sender, change);
    }

    /// @notice How a file of this size and value is cut into segments, and how many copies each gets.
    function plan(uint64 size, uint96 value) public view returns (File memory file) {
        uint256 parts = _ceiling(size, _policy.sizeLimit);
        require(parts != 0 && parts <= MAX_PARTS * MAX_PARTS && value != 0, BadFile());
        if (parts > MAX_PARTS) parts = MAX_PARTS;
        (uint256 segments, uint256 copies) = (parts == 1 ? 1 : 2 * parts, _policy.copies * _ceiling(value, _policy.minValue));
        // With two more copies than their share, more than half of the segments are lost no more often than all
        // replicas of a file that is not cut. docs/insurance.md has the reason.
        if (parts != 1) copies = _ceiling(copies, parts) + 2;
        require(segments * copies <= MAX_REPLICAS, BadFile());
        (file.size, file.value, file.segments, file.copies) = (size, value, uint8(segments), uint16(copies));
        file.segmentSize = SafeCast.toUint32(32 * _wordsOf(size, file.segments));
    }

    /// @notice What a file costs to add and for each round, and what a reader pays for a replica. Gas is charged at the
    /// base fee of the block that adds the file, so these are estimates until then.
    function price(File memory file) public view returns (uint256 upfront, uint256 rent, uint256 traffic) {
        (uint256 keeping, uint256 count) = (uint256(file.segmentSize) * _policy.byteRent, uint256(file.segments) * file.copies);
        traffic = TRAFFIC_ROUNDS * keeping;
        upfront = count * traffic + UPLOAD_GAS * _policy.gasPrice;
        rent = file.first == 0 ? count * keeping + ROUND_GAS * _policy.gasPrice : _fileOf(file.first).rent;
    }

    function _isLive(FileRecord storage file) internal view returns (bool) {
        return _stateOf(file) == State.Pending || _isInsured(file);
    }

    /// @param rounds 0 stands for as many as the value sent pays for.
    function _charge(FileRecord storage file, File memory planned, uint256 rounds) private returns (uint256 change) {
        _policy.gasPrice = SafeCast.toUint64(block.basefee);
        (uint256 upfront, uint256 rent, ) = price(planned);
        if (rounds == 0) rounds = msg.value > upfront + rent ? (msg.value - upfront) / rent : 1;
        if (rounds > MAX_ROUNDS) rounds = MAX_ROUNDS;
        require(msg.value >= upfront + rounds * rent, WrongAmount(upfront + rounds * rent));
        (file.rent, file.rounds) = (SafeCast.toUint96(rent), uint32(rounds));
        _gasFund += uint128(UPLOAD_GAS * block.basefee);
        change = msg.value - upfront - rounds * rent;
    }

    /// @dev The rounds that open before a pending file ends. Large segments get longer, so that a slow sector can be passed over.
    function _uploadRounds(File memory planned) private view returns (uint32) {
        return 2 + planned.segmentSize / _policy.sizeLimit / 2;
    }
}

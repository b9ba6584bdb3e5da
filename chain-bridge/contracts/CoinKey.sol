// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

// The equalities here are of epochs, seats and shards. Slither takes them for times, since a key has times too.
// slither-disable-start incorrect-equality

import {Initializable} from "@openzeppelin/contracts/proxy/utils/Initializable.sol";
import {Staking} from "./Staking.sol";

/// @title The setup of the threshold key with which the committee makes the coins of its challenges
/// @notice This is only a bulletin board. It records who posted which notice and in which order, and every node
/// derives the same key from that. Anyone may relay a member's signed notice.
abstract contract CoinKey is Initializable {
    /// Version 1 also took acknowledgements, which members now send to one another.
    enum Topic {
        Dealing,
        Complaint,
        Acknowledgement
    }

    /// A member's message in the setup. Its payload is in the `Posted` event of block `height`.
    // The linter counts an enum as a whole storage slot.
    // solhint-disable-next-line gas-struct-packing
    struct Notice {
        bytes32 hash;
        uint64 height;
        Topic topic;
        uint8 seat;
        uint8 dealer;
    }

    struct Key {
        /// The seating of the epoch in which the key is dealt.
        bytes32 seating;
        /// A running hash over all of its notices.
        bytes32 board;
        /// Bit `i` is set if seat `i` of that epoch has dealt.
        uint256 dealers;
        /// When the key stops taking complaints, or 0 while it lacks dealings.
        uint64 fixedAt;
        uint32 epoch;
        /// The last epoch whose challenge has counted with this key, or 0.
        uint32 usedIn;
        uint32 notices;
        uint16 dealtShards;
    }

    /// @dev Complaints are taken for one part in this many of an epoch.
    uint64 private constant COMPLAINT_PART = 16;
    /// @dev A key is given up when its last challenge that counted is more than this many epochs ago.
    uint32 private constant IDLE_EPOCHS = 3;

    Staking internal _staking;
    uint16 internal _shards;
    uint16 internal _quorum;
    Key internal _key;
    /// @notice For each shard, its owner's seat in the epoch in which the key was dealt. Notices name those seats.
    bytes public keyOwners;
    mapping(uint256 index => Notice) private _notices;
    mapping(uint32 epoch => mapping(uint8 seat => uint256 dealers)) private _complaints;

    /// @notice A notice was posted with this payload.
    event Posted(bytes32 indexed hash, bytes payload);

    error NotDue();
    error BadNotice();

    /// @notice Posts a member's notice. Dealings are accepted until their dealers own more than `f` shards, so
    /// that one dealer is honest, and are repaid. Complaints are accepted for a while longer, and end before the
    /// key's first round, so that nobody can change the key after seeing a coin.
    /// @param dealer For a complaint, the first dealer that it is about. Otherwise 0.
    function post(Topic topic, uint8 seat, uint8 dealer, bytes calldata payload, bytes32[8] calldata signature) external {
        uint256 gas = gasleft();
        (Key memory key, bytes32 hash) = (_currentKey(), keccak256(payload));
        require(key.epoch == _staking.epoch() && _staking.settings().window != 0, NotDue());
        uint16 count = _staking.checkMember("floe/notice/1", abi.encodePacked(key.seating, topic, dealer, hash), seat, signature);
        if (topic == Topic.Dealing) {
            require(payload.length == 48 * uint256(_quorum) + 144 + 32 * uint256(_shards), BadNotice());
            _addDealer(key, seat, count);
        } else {
            require(topic == Topic.Complaint && (key.fixedAt == 0 || block.timestamp < key.fixedAt), NotDue());
            require(payload.length <= 97 * 256 && (key.dealers >> dealer) & 1 == 1, BadNotice());
            _complaints[key.epoch][seat] = _addSeat(_complaints[key.epoch][seat], dealer);
        }
        _notices[key.notices] = Notice(hash, uint64(block.number), topic, seat, dealer);
        ++key.notices;
        key.board = keccak256(abi.encode(key.board, hash, block.number, topic, seat, dealer));
        _key = key;
        emit Posted(hash, payload);
        // The contract can't tell a false complaint from a true one, so repaying them would let members burn fees.
        if (topic == Topic.Dealing) _staking.repayGas(msg.sender, gas - gasleft());
    }

    /// @notice Up to 1,024 of the key's notices after the first `skip`, and the hash over all of them.
    function notices(uint256 skip) external view returns (Notice[] memory page, bytes32 board) {
        Key memory key = _currentKey();
        uint256 rest = key.notices > skip ? key.notices - skip : 0;
        page = new Notice[](rest < 1024 ? rest : 1024);
        for (uint256 i = 0; i < page.length; ++i) page[i] = _notices[skip + i];
        return (page, key.board);
    }

    /// @dev The key of this epoch. An earlier one stays while its shares are with the same owners, and while it
    /// works: a dealer may have given wrong shares to members whose complaints did not get into a block.
    function _currentKey() internal view returns (Key memory key) {
        uint32 epoch = _staking.epoch();
        bool stays = _key.usedIn != 0 && epoch <= _key.usedIn + IDLE_EPOCHS && _key.epoch >= _staking.ownersSince();
        if (stays || _key.epoch == epoch) return _key;
        (key.epoch, key.seating) = (epoch, _staking.seating());
    }

    /// @dev Adds a seat to a set of seats, and reverts if it is in the set already.
    function _addSeat(uint256 seats, uint8 seat) internal pure returns (uint256) {
        require((seats >> seat) & 1 == 0, NotDue());
        return seats | (1 << seat);
    }

    function _addDealer(Key memory key, uint8 seat, uint16 count) private {
        require(key.fixedAt == 0, NotDue());
        if (key.dealers == 0) keyOwners = _staking.owners();
        key.dealers = _addSeat(key.dealers, seat);
        key.dealtShards += count;
        if (key.dealtShards > _shards - _quorum) key.fixedAt = uint64(block.timestamp) + _staking.settings().epochSeconds / COMPLAINT_PART;
    }
}
// slither-disable-end incorrect-equality

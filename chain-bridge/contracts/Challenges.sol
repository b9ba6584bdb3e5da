// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

// The equalities here are of epochs, seats and shards. Slither takes them for times, since a round has times too.
// slither-disable-start incorrect-equality

import {Initializable} from "@openzeppelin/contracts/proxy/utils/Initializable.sol";

import {Staking} from "./Staking.sol";
import {StakingState} from "./StakingState.sol";

/// @title Each epoch's storage challenge: the setup of its coin, the round, and who has passed
/// @notice For the coin, this contract is only a bulletin board. It records who posted which notice and in
/// which order, and every node derives the same key and coin from that. Anyone may relay a member's signed
/// notice.
contract Challenges is Initializable {
    enum Topic {
        Dealing,
        Complaint,
        Acknowledgement
    }

    /// A member's message in the protocol of the coin. Its payload is in the `Posted` event of block
    /// `height`.
    // The linter counts an enum as a whole storage slot.
    // solhint-disable-next-line gas-struct-packing
    struct Notice {
        bytes32 hash;
        uint64 height;
        Topic topic;
        uint8 seat;
        uint8 dealer;
    }

    struct Round {
        /// Zero until the round is opened.
        bytes32 id;
        /// A running hash over all notices of the epoch.
        bytes32 board;
        /// This and the next two are sets of seats, in which bit `i` stands for seat `i`.
        uint256 dealers;
        uint256 acknowledged;
        uint256 passed;
        uint64 start;
        /// When the round stops taking certificates, or 0 if it can't be opened.
        uint64 end;
        uint64 openedIn;
        /// The seconds from the round's start to its deadline.
        uint32 window;
        /// The seconds from the round's start to the next round's start.
        uint32 period;
        uint32 epoch;
        uint32 notices;
        uint16 dealtShards;
        uint16 passedShards;
        /// Whether members that have not passed by the end have failed. If not, the round is void.
        bool counts;
    }

    Staking private _staking;
    uint16 private _shards;
    uint16 private _quorum;
    Round private _round;
    mapping(uint256 index => Notice) private _notices;
    mapping(uint32 epoch => mapping(uint8 seat => uint256 dealers)) private _complaints;

    /// @notice A notice was posted with this payload.
    event Posted(bytes32 indexed hash, bytes payload);
    /// @notice The round has begun, and nodes stop serving.
    event Opened(uint32 indexed epoch);
    /// @notice A quorum has seen a member's evidence.
    event Passed(uint32 indexed epoch, uint8 indexed seat);

    error NotDue();
    error BadNotice();

    constructor() {
        _disableInitializers();
    }

    /// @notice Sets up a new proxy, in the transaction that creates it.
    function initialize(Staking staking) external initializer {
        uint16 shards = staking.SHARDS();
        (_staking, _shards, _quorum) = (staking, shards, shards - (shards - 1) / 3);
    }

    /// @notice Posts a member's notice. Dealings are accepted until their dealers own more than `f` shards,
    /// so that one dealer is honest. Complaints are accepted until the round opens, so that nobody can change
    /// the key after seeing the coin.
    /// @param dealer For a complaint, the first dealer that it is about. Otherwise 0.
    function post(Topic topic, uint8 seat, uint8 dealer, bytes calldata payload, bytes32[8] calldata signature) external {
        Round memory state = round();
        bytes32 hash = keccak256(payload);
        bytes32 basis = topic == Topic.Acknowledgement ? state.id : _staking.seating();
        uint16 count = _staking.checkMember("floe/notice/1", abi.encodePacked(basis, topic, dealer, hash), seat, signature);
        require(block.timestamp < state.end && (state.id != 0) == (topic == Topic.Acknowledgement), NotDue());
        if (topic == Topic.Dealing) {
            require(state.dealtShards <= _shards - _quorum, NotDue());
            require(payload.length == 48 * uint256(_quorum) + 144 + 32 * uint256(_shards), BadNotice());
            state.dealers = _addSeat(state.dealers, seat);
            state.dealtShards += count;
        } else if (topic == Topic.Complaint) {
            require(payload.length <= 97 * 256 && (state.dealers >> dealer) & 1 == 1, BadNotice());
            _complaints[state.epoch][seat] = _addSeat(_complaints[state.epoch][seat], dealer);
        } else {
            require(payload.length == 96 * uint256(count) || payload.length == 0, BadNotice());
            state.acknowledged = _addSeat(state.acknowledged, seat);
        }
        _notices[state.notices] = Notice(hash, uint64(block.number), topic, seat, dealer);
        ++state.notices;
        state.board = keccak256(abi.encode(state.board, hash, block.number, topic, seat, dealer));
        _round = state;
        emit Posted(hash, payload);
    }

    /// @notice Begins the round of epoch `current`, once its start has come and its coin is dealt.
    function open(uint32 current) external {
        Round memory state = round();
        require(current == state.epoch && state.id == 0 && state.dealtShards > _shards - _quorum, NotDue());
        require(state.start <= block.timestamp && block.timestamp < state.end, NotDue());
        state.id = keccak256(abi.encode(_staking.seating(), state.board, blockhash(block.number - 1)));
        state.openedIn = uint64(block.number);
        _round = state;
        emit Opened(current);
    }

    /// @notice Takes the certificate of storage of a member that has acknowledged the round.
    function pass(uint8 seat, bytes calldata signers, bytes32[8] calldata signature) external {
        Round memory state = round();
        require((state.acknowledged >> seat) & 1 == 1 && block.timestamp < state.end, NotDue());
        state.passed = _addSeat(state.passed, seat);
        _staking.checkSigned("floe/kept/1", abi.encodePacked(state.id, seat), _quorum, signers, signature);
        state.passedShards += _staking.shardsOf(seat);
        if (state.passedShards == _shards) {
            (state.end, state.counts) = (uint64(block.timestamp), true);
        } else if (state.passedShards >= _quorum && block.timestamp + _grace(state.window) <= state.end) {
            // The round counts only if the other members get their whole grace period before the deadline.
            (state.end, state.counts) = (uint64(block.timestamp) + _grace(state.window), true);
        }
        _round = state;
        emit Passed(state.epoch, seat);
    }

    /// @notice Up to 1,024 of this epoch's notices after the first `skip`, and the hash over all of them.
    function notices(uint256 skip) external view returns (Notice[] memory page, bytes32 board) {
        Round memory state = round();
        uint256 rest = state.notices > skip ? state.notices - skip : 0;
        page = new Notice[](rest < 1024 ? rest : 1024);
        for (uint256 i = 0; i < page.length; ++i) page[i] = _notices[skip + i];
        return (page, state.board);
    }

    // These were constants in version 1, and keep their names.
    /* solhint-disable func-name-mixedcase */

    /// @notice The seconds from a round's start to its deadline.
    function WINDOW() external view returns (uint64) {
        return _staking.settings().window;
    }

    /// @notice The most blobs on which one node is challenged.
    function SAMPLE() external view returns (uint32) {
        return _staking.settings().sample;
    }

    /// @notice The seconds that the remaining members get to pass once a quorum has passed.
    function GRACE() external view returns (uint64) {
        return _grace(_staking.settings().window);
    }

    /* solhint-enable func-name-mixedcase */

    /// @notice The current epoch's round. It can't be opened if a handover was under way at its start.
    function round() public view returns (Round memory state) {
        uint32 epoch = _staking.epoch();
        // Before the first epoch, this returns the empty `_round`.
        if (_round.epoch == epoch) return _round;
        StakingState.Settings memory settings = _staking.settings();
        (state.epoch, state.window, state.period) = (epoch, settings.window, settings.epochSeconds);
        state.start = _staking.epochEnd() - 2 * settings.window;
        bool isFree = _staking.settled() == epoch && _staking.settledAt() <= state.start;
        if (isFree && settings.window != 0) state.end = state.start + settings.window;
    }

    /// @dev The seconds that the remaining members get to pass once a quorum has passed.
    function _grace(uint64 window) private pure returns (uint64) {
        return window < 60 ? window / 2 : (window < 150 ? 30 : window / 5);
    }

    /// @dev Adds a seat to a set of seats, and reverts if it is in the set already.
    function _addSeat(uint256 seats, uint8 seat) private pure returns (uint256) {
        require((seats >> seat) & 1 == 0, NotDue());
        return seats | (1 << seat);
    }
}
// slither-disable-end incorrect-equality

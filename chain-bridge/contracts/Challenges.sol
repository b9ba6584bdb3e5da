// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

// The equalities here are of epochs, seats and shards. Slither takes them for times, since a round has times too.
// slither-disable-start incorrect-equality

import {CoinKey} from "./CoinKey.sol";
import {Staking} from "./Staking.sol";
import {StakingState} from "./StakingState.sol";

/// @title The outcome of each epoch's storage challenge
/// @notice Members hold the challenge's rounds among themselves. This contract says which rounds are held, and
/// takes one list of who has passed, which a quorum has signed. A member that the list leaves out may appeal.
contract Challenges is CoinKey {
    /// An epoch's challenge, in the form that version 1 gave to its single round. `id`, `acknowledged`,
    /// `openedIn` and `passedShards` were about the transactions of that round, and are 0.
    struct Round {
        bytes32 id;
        /// A running hash over all notices of the key.
        bytes32 board;
        /// This and the next two are sets of seats, in which bit `i` stands for seat `i`.
        uint256 dealers;
        uint256 acknowledged;
        uint256 passed;
        /// The start of the first round.
        uint64 start;
        /// When the pass list was posted. Until then, its deadline, or 0 if the network has no challenges.
        uint64 end;
        uint64 openedIn;
        /// The seconds from a round's start to its deadline.
        uint32 window;
        /// The length of an epoch.
        uint32 period;
        uint32 epoch;
        uint32 notices;
        uint16 dealtShards;
        uint16 passedShards;
        /// Whether the pass list has been posted. If that never happens, the challenge is void.
        bool counts;
    }

    /// What `Round` has no room for.
    struct Details {
        /// The seating and the epoch in which the key is dealt.
        bytes32 keySeating;
        /// The seats that get no fees because they don't serve readers.
        uint256 withholding;
        /// When the key stops taking complaints, or 0 while it lacks dealings.
        uint64 keyFixedAt;
        /// Rounds that start at this time or later are held. It is 0 until that is known.
        uint64 heldFrom;
        /// The epoch does not end before this time, so that members can appeal.
        uint64 appealsUntil;
        uint32 keyEpoch;
        /// The number of rounds in an epoch.
        uint8 rounds;
        /// Bit `i` is set if the pass list counts round `i`.
        uint8 counted;
    }

    struct PassList {
        uint256 passed;
        uint256 withholding;
        uint64 postedAt;
        uint64 appealsUntil;
        uint32 epoch;
        uint8 counted;
    }

    /// A quorum's signatures over a member's evidence in one round.
    struct Certificate {
        uint8 round;
        bytes signers;
        bytes32[8] signature;
    }

    /// @dev The rounds of an epoch lie an eighth of it apart, and the last has its deadline an eighth before the end.
    uint8 private constant ROUNDS = 6;
    uint64 private constant SPACING_PART = 8;
    /// @dev With fewer rounds than this, one restart would fail a member.
    uint256 private constant LEAST_ROUNDS = 3;
    /// @dev Nodes know this part of an epoch ahead whether a round is held.
    uint64 private constant NOTICE_PART = 32;
    /// @dev A member that is left out has this part of an epoch to appeal.
    uint64 private constant APPEAL_PART = 12;

    PassList private _list;

    /// @notice A quorum has signed which rounds count, who has passed them, and who does not serve readers.
    event Listed(uint32 indexed epoch, uint8 counted, uint256 passed, uint256 withholding);
    /// @notice A member that the list left out has shown that it passed.
    event Passed(uint32 indexed epoch, uint8 indexed seat);

    error BadPassList();

    constructor() {
        _disableInitializers();
    }

    /// @notice Sets up a new proxy, in the transaction that creates it.
    function initialize(Staking staking) external initializer {
        uint16 shards = staking.SHARDS();
        (_staking, _shards, _quorum) = (staking, shards, shards - (shards - 1) / 3);
    }

    /// @notice Takes the pass list of epoch `current`, once its last round has begun. Anyone may relay it, and is
    /// repaid for the gas.
    function postList(
        uint32 current,
        uint8 counted,
        uint256 passed,
        uint256 withholding,
        bytes calldata signers,
        bytes32[8] calldata signature
    ) external {
        uint256 gas = gasleft();
        Round memory state = round();
        require(current == state.epoch && !state.counts && block.timestamp < state.end, NotDue());
        require(block.timestamp >= _startOf(state, ROUNDS - 1) && _heldFrom(_currentKey()) != 0, NotDue());
        uint256 everyone = (1 << _staking.seats()) - 1;
        require(passed != 0 && passed | withholding <= everyone, BadPassList());
        require(counted >> ROUNDS == 0 && _count(counted) >= LEAST_ROUNDS, BadPassList());
        _staking.checkSigned("floe/passed/1", abi.encodePacked(counted, passed, withholding), _quorum, signers, signature);
        uint64 time = uint64(block.timestamp);
        _list = PassList(passed, withholding, time, passed == everyone ? 0 : time + state.period / APPEAL_PART, current, counted);
        _key.usedIn = current;
        emit Listed(current, counted, passed, withholding);
        _staking.repayGas(msg.sender, gas - gasleft());
    }

    /// @notice Adds a member to the pass list, on its certificates for two thirds of the rounds that count. It works
    /// until the epoch may end. Anyone may relay it, and is repaid for the gas.
    function appeal(uint32 current, uint8 seat, Certificate[] calldata certificates) external {
        uint256 gas = gasleft();
        require(current == _staking.epoch() && current == _list.epoch && seat < _staking.seats(), NotDue());
        require(block.timestamp < _list.appealsUntil || block.timestamp < _staking.epochEnd(), NotDue());
        _list.passed = _addSeat(_list.passed, seat);
        uint256 unproven = _list.counted;
        require(certificates.length == _count(unproven) - _count(unproven) / 3, BadPassList());
        for (uint256 i = 0; i < certificates.length; ++i) {
            Certificate calldata shown = certificates[i];
            require((unproven >> shown.round) & 1 == 1, BadPassList());
            unproven ^= 1 << shown.round;
            // One bad signature is meant to revert the whole call.
            // slither-disable-next-line calls-loop
            _staking.checkSigned("floe/kept/1", abi.encodePacked(uint256(shown.round), seat), _quorum, shown.signers, shown.signature);
        }
        emit Passed(current, seat);
        _staking.repayGas(msg.sender, gas - gasleft());
    }

    /// @notice What the end of the current epoch goes by. All of it is 0 while the epoch has no pass list.
    function outcome() external view returns (uint256 passed, uint256 withholding, uint64 appealsUntil) {
        if (_list.epoch == _staking.epoch()) return (_list.passed, _list.withholding, _list.appealsUntil);
    }

    /// @notice The current epoch's key, its rounds and its pass list, as far as `round` does not show them.
    function details() external view returns (Details memory state) {
        Key memory key = _currentKey();
        (state.keySeating, state.keyEpoch, state.keyFixedAt) = (key.seating, key.epoch, key.fixedAt);
        (state.rounds, state.heldFrom) = (ROUNDS, _heldFrom(key));
        if (_list.epoch != _staking.epoch()) return state;
        (state.counted, state.withholding, state.appealsUntil) = (_list.counted, _list.withholding, _list.appealsUntil);
    }

    // These were constants in version 1, and keep their names.
    /* solhint-disable func-name-mixedcase */

    /// @notice The seconds from a round's start to its deadline.
    function WINDOW() external view returns (uint64) {
        return _staking.settings().window;
    }

    /// @notice The most blobs on which one node is challenged in a round.
    function SAMPLE() external view returns (uint32) {
        return _staking.settings().sample;
    }

    /// @notice The seconds that the remaining members get to show that they have passed, once a quorum has.
    function GRACE() external view returns (uint64) {
        return _staking.settings().epochSeconds / APPEAL_PART;
    }

    /* solhint-enable func-name-mixedcase */

    /// @notice The current epoch's challenge.
    // The spacing is a whole number of seconds by definition.
    // slither-disable-next-line divide-before-multiply
    function round() public view returns (Round memory state) {
        state.epoch = _staking.epoch();
        if (state.epoch == 0) return state;
        (StakingState.Settings memory settings, Key memory key, uint64 epochEnd) = (_staking.settings(), _currentKey(), _staking.epochEnd());
        (state.window, state.period) = (settings.window, settings.epochSeconds);
        (state.board, state.dealers, state.notices, state.dealtShards) = (key.board, key.dealers, key.notices, key.dealtShards);
        state.start = epochEnd - ROUNDS * (state.period / SPACING_PART) - state.window;
        if (_list.epoch == state.epoch) (state.end, state.passed, state.counts) = (_list.postedAt, _list.passed, true);
        else if (state.window != 0) state.end = epochEnd;
    }

    /// @dev Rounds are held once the key is fixed and the handover is over.
    function _heldFrom(Key memory key) private view returns (uint64) {
        StakingState.Settings memory settings = _staking.settings();
        if (key.fixedAt == 0 || settings.window == 0 || _staking.settled() != _staking.epoch()) return 0;
        uint64 settledAt = _staking.settledAt();
        return (key.fixedAt > settledAt ? key.fixedAt : settledAt) + settings.epochSeconds / NOTICE_PART;
    }

    // slither-disable-next-line divide-before-multiply
    function _startOf(Round memory state, uint8 number) private pure returns (uint64) {
        return state.start + number * (state.period / SPACING_PART);
    }

    function _count(uint256 bits) private pure returns (uint256 count) {
        for (; bits != 0; bits &= bits - 1) ++count;
    }
}
// slither-disable-end incorrect-equality

// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Bls} from "./Bls.sol";
import {Committees} from "./Committees.sol";
import {Extensible} from "./Extensible.sol";
import {Fees} from "./Fees.sol";
import {Keys} from "./Keys.sol";

/// @title Epochs, the handover from one committee to the next, and the committee's signatures
/// @notice Its extension `Pools` has the nodes and their stake.
contract Staking is Committees, Fees, Extensible {
    /// @dev The most members that one transaction slashes or suspends.
    uint256 private constant PENALTIES_AT_ONCE = 8;
    /// @dev With more seats than this, sharing out the fees and seating the next committee are two transactions.
    uint256 private constant SEATS_AT_ONCE = 40;
    /// @dev One part in this many of an epoch is an hour by default. It is the time that an upload or a
    /// handover is expected to take.
    uint64 private constant SHORT_PART = 24;
    /// @dev Members get at least these seconds for their signals, however short the epochs are.
    uint64 private constant LEAST_SIGNAL_TIME = 15;

    /// @notice An epoch began. Writes go to its committee from here on.
    event EpochStarted(uint32 indexed epoch);
    /// @notice An epoch's committee has taken over. Reads go to it too, and old owners may drop data.
    event Settled(uint32 indexed epoch);

    error NotFloe();
    error EpochNotDue();
    error HandoverUnderWay();
    error SignalNotDue();
    error BadSignerBitmap();
    error TooFewShards(uint256 signed, uint256 needed);

    modifier onlyFloe() {
        require(msg.sender == _floe, NotFloe());
        _;
    }

    constructor(address pools) Extensible(pools) {}

    /// @notice Seats the first committee and begins epoch 1.
    function start() external {
        require(msg.sender == _founder && _floe != address(0), NotFounder());
        require(epoch == 0, AlreadyStarted());
        _beginEpoch(false);
    }

    /// @notice Applies some of the penalties of epoch `current`, which must be due to end, and returns whether
    /// it has used up the transaction. A member that has missed the challenge is slashed, unless it may
    /// still be copying. If a handover has failed for lack of a quorum, a member that gave no sign of life is
    /// suspended, and loses no stake.
    /// @param passed Bit `i` is set if seat `i` has passed. It is 0 if the challenge was void.
    // Its only payment goes to the zero address, which has no code.
    // slither-disable-next-line reentrancy-eth,reentrancy-events
    function punish(uint32 current, uint256 passed) external onlyFloe returns (bool isFull) {
        require(current != 0 && current == epoch && block.timestamp >= epochEnd, EpochNotDue());
        require(block.timestamp >= due(), HandoverUnderWay());
        bool lacksQuorum = settled != epoch && _presentShards < _quorum();
        if (passed == 0 && !lacksQuorum) return false;
        uint32[] storage seated = _committees[_current].nodes;
        (uint256 seat, uint256 count, uint256 blameless) = (_seatsJudged, 0, lacksQuorum ? present : passed);
        for (; seat < seated.length && count < PENALTIES_AT_ONCE; ++seat) {
            if ((blameless >> seat) & 1 == 1 || (!lacksQuorum && _nodes[seated[seat]].copying != 0)) continue;
            if (lacksQuorum) _setSuspended(seated[seat], true);
            else _slash(seated[seat]);
            ++count;
        }
        _seatsJudged = uint8(seat);
        return count == PENALTIES_AT_ONCE || (count != 0 && _seats > SEATS_AT_ONCE);
    }

    /// @notice Shares out the epoch's fees, which are the value sent, and begins the next epoch. Returns whether
    /// that has begun. With a large committee it takes a second call, whose value joins the next epoch's fees.
    function advance(uint256 passed, uint256 withholding) external payable onlyFloe returns (bool hasBegun) {
        if (_isPaidOut) {
            _carried += uint128(msg.value);
        } else {
            _payOut(msg.value, passed, withholding);
            _isPaidOut = true;
            if (_seats > SEATS_AT_ONCE) return false;
        }
        // Without a challenge that counted, nothing shows that a quorum of the members still runs.
        _beginEpoch(passed == 0);
        return true;
    }

    /// @notice Repays the caller of `Floe.advanceEpoch`, or of a call of `Challenges`, for its gas.
    function repayGas(address caller, uint256 gas) external {
        require(msg.sender == _floe || msg.sender == _challenges, NotFloe());
        _repayGas(caller, gas);
    }

    /// @notice Records a member's signed statement that it has all older blobs for its shards. Anyone may
    /// relay it, and is repaid for the gas. The handover ends once a quorum has signalled.
    function signalReady(uint32 current, uint8 seat, bytes32[8] calldata signature) external {
        uint256 gas = gasleft();
        require(current == epoch && settled != epoch && (ready >> seat) & 1 == 0, SignalNotDue());
        uint16 count = checkMember("floe/ready/1", "", seat, signature);
        ready |= 1 << seat;
        _readyShards += count;
        _notePresence(seat, count);
        _repayGas(msg.sender, gas - gasleft());
    }

    /// @notice Like `signalReady`, for the statement that the member runs. That keeps it from being
    /// suspended if the handover fails, and is all that a liveness check asks for.
    function signalPresent(uint32 current, uint8 seat, bytes32[8] calldata signature) external {
        uint256 gas = gasleft();
        require(current == epoch && presenceFrom() != 0 && (present >> seat) & 1 == 0, SignalNotDue());
        _notePresence(seat, checkMember("floe/present/1", "", seat, signature));
        _repayGas(msg.sender, gas - gasleft());
    }

    /// @notice Reverts unless members with `needed` shards signed `body` for `purpose` in this epoch.
    /// @param signers Bit `i % 8` of byte `i / 8` is set if member `i` signed.
    function checkSigned(
        bytes32 purpose,
        bytes calldata body,
        uint256 needed,
        bytes calldata signers,
        bytes32[8] calldata signature
    ) external view {
        (uint256 members, address table) = (_seats, _keyTable);
        require(members != 0 && signers.length == (members + 7) / 8, BadSignerBitmap());
        uint256 bits = 0;
        for (uint256 i = signers.length; i != 0; --i) bits = (bits << 8) | uint8(signers[i - 1]);
        require(bits >> members == 0, BadSignerBitmap());
        (bytes32[4] memory negatedKey, bytes32[4] memory absentKey) = ([bytes32(0), 0, 0, 0], [bytes32(0), 0, 0, 0]);
        uint256 signed = Keys.loadEntry(table, members, negatedKey);
        for (uint256 i = 0; i < members; ++i) {
            if ((bits >> i) & 1 == 1) continue;
            signed -= Keys.loadEntry(table, i, absentKey);
            Bls.addTo(negatedKey, absentKey);
        }
        require(signed >= needed, TooFewShards(signed, needed));
        require(Bls.verify(negatedKey, _message(purpose, epoch, body), signature), BadSignature());
    }

    /// @notice The current prices and capacity.
    function market() external view returns (Market memory) {
        return Market(epoch, price, writeFee, capacity, block.timestamp + _settings.epochSeconds / SHORT_PART >= epochEnd);
    }

    /// @notice The settings of the current epoch.
    function settings() external view returns (Settings memory) {
        return _settings;
    }

    /// @notice The number of shards. It was a constant in version 1, and keeps that name.
    // solhint-disable-next-line func-name-mixedcase
    function SHARDS() external view returns (uint16) {
        return _shards;
    }

    /// @notice The number of the committee's members.
    function seats() external view returns (uint8) {
        return _seats;
    }

    /// @notice For each shard, its owner's seat.
    function owners() external view returns (bytes memory) {
        return _committees[_current].owners;
    }

    /// @notice The number of a member's shards.
    function shardsOf(uint8 seat) external view returns (uint16) {
        return _committees[_current].counts[seat];
    }

    /// @notice Reverts unless a member signed `body` for `purpose` in this epoch. Returns its shards.
    function checkMember(bytes32 purpose, bytes memory body, uint8 seat, bytes32[8] calldata signature) public view returns (uint16 count) {
        require(seat < _seats, BadSignerBitmap());
        bytes32[4] memory key = [bytes32(0), 0, 0, 0];
        count = Keys.loadEntry(_keyTable, seat, key);
        require(Bls.verify(Bls.negate(key), _message(purpose, epoch, body), signature), BadSignature());
    }

    /// @notice When the epoch may be ended. A handover that moves shards gets one more epoch's time.
    function due() public view returns (uint64 time) {
        if (settled == epoch) return epochEnd;
        time = _movesShards ? epochEnd + _settings.epochSeconds : epochEnd;
        if (time < epochStart + LEAST_SIGNAL_TIME) time = epochStart + LEAST_SIGNAL_TIME;
        if (!_isViableMinority()) return time;
        // Otherwise the first members to get their signals in after a halt of the chain could oust the others.
        uint64 grace = _settings.epochSeconds / SHORT_PART;
        uint64 earliest = _viableAt + (grace < LEAST_SIGNAL_TIME ? LEAST_SIGNAL_TIME : grace);
        if (time < earliest) time = earliest;
    }

    /// @notice From when a member that is not ready should signal that it runs, or 0 if that is not needed.
    /// Most handovers end sooner, and then cost no such signal.
    function presenceFrom() public view returns (uint64) {
        if (settled == epoch || _presentShards >= _quorum()) return 0;
        return _movesShards ? epochStart + _settings.epochSeconds / SHORT_PART : epochStart;
    }

    /// @param checksLiveness Whether a quorum has to signal even if no shard moves.
    function _beginEpoch(bool checksLiveness) private {
        _settings = _nextSettings;
        (Committee memory next, bool moved) = _changeCommittee();
        // Epochs end on a fixed grid, so that a node knows when rounds are held without the chain. An epoch
        // that begins late ends at the first grid point that is more than half an epoch away.
        uint64 length = _settings.epochSeconds;
        epochStart = uint64(block.timestamp);
        if (epoch == 1) epochEnd = epochStart;
        epochEnd += ((epochStart - epochEnd + length / 2) / length + 1) * length;
        (ready, present, _readyShards, _presentShards) = (0, 0, 0, 0);
        (_movesShards, _seatsJudged, _isPaidOut) = (moved, 0, false);
        seating = keccak256(abi.encode(blockhash(block.number - 1), next.nodes, next.owners));
        emit EpochStarted(epoch);
        if (epoch == 1 || !(moved || checksLiveness)) _settle();
    }

    function _notePresence(uint8 seat, uint16 count) private {
        if ((present >> seat) & 1 == 0) {
            present |= 1 << seat;
            if (_presentShards < _readThreshold()) _viableAt = uint64(block.timestamp);
            _presentShards += count;
            _setSuspended(_committees[_current].nodes[seat], false);
        }
        if ((_movesShards ? _readyShards : _presentShards) >= _quorum()) _settle();
    }

    function _settle() private {
        (settled, settledAt, hasReturned) = (epoch, uint64(block.timestamp), false);
        emit Settled(epoch);
    }
}

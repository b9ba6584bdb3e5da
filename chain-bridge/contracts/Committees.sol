// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Bls} from "./Bls.sol";
import {Keys} from "./Keys.sol";
import {MaxHeap} from "./MaxHeap.sol";
import {Ranking} from "./Ranking.sol";
import {Seating} from "./Seating.sol";
import {StakingState} from "./StakingState.sol";

/// @title Choosing an epoch's committee, seating it and counting its votes
/// @notice Nodes drop shards only once a handover has ended. Until then the last committee that has settled
/// stays on record, however often the handover fails, so that its members can be asked for every older blob.
abstract contract Committees is StakingState {
    using MaxHeap for MaxHeap.Heap;
    using Ranking for Ranking.Heap;

    /// @notice The most nodes in a committee. It bounds every loop here, and fits a seat in a byte.
    uint256 public constant MAX_SEATS = 150;
    /// @dev The price and the write fee move by at most one part in this many from an epoch to the next.
    uint256 private constant PRICE_STEP = 8;

    error NoNodes();

    /// @dev Makes the next epoch's committee the current one, and returns whether any shard moves.
    function _changeCommittee() internal returns (Committee memory next, bool moved) {
        Committee memory before = _committees[_current];
        if (settled == epoch) {
            (next, moved) = _choose(before);
            _current = 1 - _current;
            _committees[_current] = next;
        } else if (_isViableMinority() && !(hasReturned && _failedWithQuorum)) {
            // Too many members are gone for a quorum, and the others have enough shards to rebuild what they hold.
            // They keep their shards and divide the rest, while the same old committee goes on handing over.
            (next, moved) = (_withoutAbsent(before), true);
            // If the old committee is the current one, they take the place of the one that failed. That had no
            // quorum, and so has no blobs of its own.
            if (hasReturned) (_current, hasReturned) = (1 - _current, false);
            _committees[_current] = next;
        } else {
            // Too few members run to go on, or enough run and can't take over. The other committee comes back.
            _failedWithQuorum = _presentShards >= _quorum();
            _current = 1 - _current;
            (next, moved, hasReturned) = (_committees[_current], true, !hasReturned);
        }
        ++epoch;
        _noteChanges(before, next, moved);
        _countVotes(next);
        bool hasSameSeats = keccak256(abi.encode(next.nodes, next.counts)) == keccak256(abi.encode(before.nodes, before.counts));
        if (!hasSameSeats || _lastRotation == epoch) _storeKeys(next);
    }

    /// @dev Notes which members have shards to copy, and whether the coin's key has to be dealt again. A member that
    /// gains shards gets an epoch in which a miss is excused, or two if it gains more than it had. One that has not
    /// passed its last challenge gets none, or it could avoid every slash by gaining a shard in each epoch.
    function _noteChanges(Committee memory before, Committee memory next, bool moved) private {
        uint32 current = epoch;
        if (moved) ownersSince = current;
        for (uint256 i = 0; i < next.nodes.length && current != 1; ++i) {
            NodeRecord storage node = _nodes[next.nodes[i]];
            if (node.rotatesIn == current) ownersSince = current;
            uint16 had = node.seatedIn + 1 == current ? before.counts[node.seat] : 0;
            uint8 epochs = next.counts[i] > 2 * had ? 2 : 1;
            if (next.counts[i] > had && node.verdict <= 1 && node.copying < epochs) node.copying = epochs;
        }
    }

    /// @dev Fixes the members' stakes for this epoch, and counts their votes.
    function _countVotes(Committee memory next) private {
        uint256 seats = next.nodes.length;
        (MaxHeap.Heap memory prices, MaxHeap.Heap memory fees, MaxHeap.Heap memory rooms) = (MaxHeap.make(seats), MaxHeap.make(seats), MaxHeap.make(seats));
        uint256 total = 0;
        for (uint256 i = 0; i < seats; ++i) {
            NodeRecord storage node = _nodes[next.nodes[i]];
            uint128 stake = node.nextStake;
            (node.seatedIn, node.seat, node.stake) = (epoch, uint8(i), stake);
            total += stake;
            prices.push((uint256(node.price) << 128) | stake);
            fees.push((uint256(node.writeFee) << 128) | stake);
            rooms.push((((uint256(node.capacity) * _shards) / next.counts[i]) << 128) | stake);
        }
        capacity = Seating.quantile(rooms, total, 2);
        (uint128 votedPrice, uint128 votedFee) = (Seating.quantile(prices, total, 1), Seating.quantile(fees, total, 1));
        // The write fee's step follows the price too, or it would take hundreds of epochs to leave zero.
        if (epoch == 1) (price, writeFee) = (votedPrice, votedFee);
        else (price, writeFee) = (_toward(price, votedPrice, price), _toward(writeFee, votedFee, writeFee > price ? writeFee : price));
    }

    /// @dev Most nodes sign most certificates, so the table ends with the inverse of the sum of all keys.
    /// Adding the absent keys to that is cheaper than adding up the others.
    function _storeKeys(Committee memory next) private {
        (bytes memory table, bytes32[4] memory sum) = (Keys.newTable(next.nodes.length + 1), [bytes32(0), 0, 0, 0]);
        for (uint256 i = 0; i < next.nodes.length; ++i) {
            // Only the BLS key signs.
            // slither-disable-next-line unused-return
            (, bytes32[4] memory key) = Keys.loadPair(_keysOf(_nodes[next.nodes[i]]));
            Keys.setEntry(table, i, next.counts[i], key);
            Bls.addTo(sum, key);
        }
        Keys.setEntry(table, next.nodes.length, _shards, Bls.negate(sum));
        (_keyTable, _seats) = (Keys.store(table), uint8(next.nodes.length));
    }

    function _choose(Committee memory before) private view returns (Committee memory next, bool moved) {
        uint256 seats = _shards < MAX_SEATS ? _shards : MAX_SEATS;
        (uint32[] memory chosen, uint256[] memory stakes) = _ranking.top(seats, _settings.minStake);
        require(epoch != 0 || chosen.length != 0, NoNodes());
        // If no node qualifies, the committee stays, since the data has nowhere else to go.
        if (chosen.length == 0) return (before, false);
        return _reassign(before, chosen, Seating.apportion(stakes, _shards));
    }

    /// @dev The members that have signalled, with all shards divided in proportion to those that they have.
    function _withoutAbsent(Committee memory before) private view returns (Committee memory next) {
        uint256 count = 0;
        for (uint256 bits = present; bits != 0; bits &= bits - 1) ++count;
        (uint32[] memory kept, uint256[] memory weights) = (new uint32[](count), new uint256[](count));
        for (uint256 seat = before.nodes.length; seat != 0; --seat) {
            if ((present >> (seat - 1)) & 1 == 0) continue;
            --count;
            (kept[count], weights[count]) = (before.nodes[seat - 1], before.counts[seat - 1]);
        }
        (next, ) = _reassign(before, kept, Seating.apportion(weights, _shards));
    }

    /// @dev The committee of those nodes in `chosen` that get at least one shard. It reuses `before.owners`.
    function _reassign(
        Committee memory before,
        uint32[] memory chosen,
        uint16[] memory counts
    ) private view returns (Committee memory next, bool moved) {
        uint256 seats = counts.length;
        while (counts[seats - 1] == 0) --seats;
        next = Committee(new uint32[](seats), new uint16[](seats), epoch == 0 ? new bytes(_shards) : before.owners);
        // Before the first epoch all shards are with seat 0, which has no node.
        uint256[] memory successors = new uint256[](before.nodes.length + 1);
        for (uint256 i = 0; i < seats; ++i) {
            (next.nodes[i], next.counts[i]) = (chosen[i], counts[i]);
            NodeRecord storage node = _nodes[chosen[i]];
            if (epoch != 0 && node.seatedIn == epoch) successors[node.seat] = i + 1;
        }
        moved = Seating.assign(next.owners, successors, next.counts);
    }

    /// @dev The value nearest to `goal` that is within a step of `from`. The step is a part of `base`, and at
    /// least one wei.
    function _toward(uint128 from, uint128 goal, uint128 base) private pure returns (uint128) {
        uint128 step = base < PRICE_STEP ? 1 : uint128(base / PRICE_STEP);
        if (goal > from) return goal - from > step ? from + step : goal;
        return from - goal > step ? from - step : goal;
    }
}

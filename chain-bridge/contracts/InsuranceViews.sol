// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {InsuranceSetup} from "./InsuranceSetup.sol";
import {Sealing} from "./Sealing.sol";

/// @title The extension of `Insurance`: its views, and the calls of `InsuranceSetup`
contract InsuranceViews is InsuranceSetup {
    // solhint-disable-next-line gas-struct-packing
    struct Status {
        uint32 round;
        /// The current round's seed, or 0 until it is known.
        bytes32 seed;
        uint64 time;
        uint64 roundStart;
        /// When the next round may open, or 0 while none is needed.
        uint64 nextRound;
        /// Whether `runDue` has anything to do, beside opening a round.
        bool isBusy;
        uint64 tasks;
        uint64 sectors;
        uint128 capacity;
        uint128 stored;
        uint128 deposits;
        uint128 value;
        uint128 pool;
        uint128 owed;
        uint128 rent;
        uint128 gasFund;
    }

    /// @notice The rules of insured storage.
    function policy() external view returns (Policy memory) {
        return _policy;
    }

    /// @notice The current round, the pending work and the totals of insured storage.
    function status() external view returns (Status memory state) {
        (state.round, state.seed, state.time) = (round, _seeds[_roundTicket], uint64(block.timestamp));
        (state.roundStart, state.nextRound) = (_roundStart, _nextRound());
        state.isBusy = _seedBlock != 0 || _seedTasks.head != _seedTasks.tail || _first(_roundTasks, round + 1).job != Job.None || _canPay();
        (state.tasks, state.sectors) = (_seedTasks.tail - _seedTasks.head + _roundTasks.tail - _roundTasks.head, uint64(_sectors.length - 1));
        (state.capacity, state.stored, state.deposits, state.value) = (_weights.total, _stored, _deposits, _value);
        (state.pool, state.owed, state.rent, state.gasFund) = (_pool, _owed, _rent, _gasFund);
    }

    /// @notice A sector, what its capacity replicas are checked against, and the seed for checking their sealing.
    function sectorAt(uint32 id) external view returns (Sector memory, Sealing.Claim memory claim, bytes32 seed) {
        claim = _capacityOf(id);
        return (_sectors[id], claim, _seedFor(_sectors[id].ticket, claim.key));
    }

    /// @notice A replica, what it is checked against once it is allocated, and the seed for checking its
    /// sealing.
    function replicaAt(uint64 id) external view returns (Replica memory replica, Sealing.Claim memory claim, bytes32 seed) {
        replica = _replicas[id];
        if (replica.file != 0) claim = _claimOf(id);
        seed = _seedFor(replica.ticket, claim.key);
    }

    /// @notice A file, or all zeros.
    function fileAt(uint64 id) external view returns (File memory) {
        return _files[id < _files.length ? id : 0];
    }

    /// @notice A page of the sectors that an operator has registered with one prover. An empty page is the last.
    function sectorsOf(address operator, address prover, uint256 skip) external view returns (uint64[] memory) {
        return _page(_sectorsOf[operator][prover], skip);
    }

    /// @notice A page of the replicas that a sector holds or is receiving, in no order.
    function replicasOf(uint32 sector, uint256 skip) external view returns (uint64[] memory) {
        return _page(_contents[sector], skip);
    }

    /// @notice A page of a wallet's files.
    function filesOf(address owner, uint256 skip) external view returns (uint64[] memory) {
        return _page(_filesOf[owner], skip);
    }

    function _page(uint64[] storage all, uint256 skip) private view returns (uint64[] memory page) {
        uint256 rest = all.length > skip ? all.length - skip : 0;
        page = new uint64[](rest < 4096 ? rest : 4096);
        for (uint256 i = 0; i < page.length; ++i) page[i] = all[skip + i];
    }
}

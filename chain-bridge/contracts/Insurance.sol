// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Files} from "./Files.sol";
import {Sealing} from "./Sealing.sol";
import {Sectors} from "./Sectors.sol";

/// @title Insured storage as in the FileInsurer paper: running the tasks that fall due, and the views
contract Insurance is Files {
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

    /// @dev A call takes no further step once it has used this much gas. No step takes a tenth of it.
    uint256 private constant CALL_GAS = 8_000_000;
    /// @dev The gas that a caller is paid for on top of what the steps use.
    uint256 private constant BASE_GAS = 50_000;

    /// @dev The lost files, in the order in which they are paid.
    uint64[] private _claims;
    uint64 private _claimsPaid;
    uint128 private _owed;
    /// @dev While a file is being checked, bit `i` is set once a replica of segment `i` has been found.
    uint32 private _found;

    /// @notice A round has opened.
    event RoundOpened(uint32 indexed round);
    /// @notice All or a part of a lost file's value has gone to its owner.
    event Compensated(uint64 indexed file, uint256 amount);

    error NothingDue();

    constructor(Policy memory rules) Sectors(rules) {}

    /// @notice Runs a bounded part of the tasks that are due. Anyone may call it, and is credited with the
    /// cost of the gas and a quarter more.
    function runDue() external {
        uint256 start = gasleft();
        require(_step(), NothingDue());
        // solhint-disable-next-line no-empty-blocks
        while (start - gasleft() < CALL_GAS && _step()) {}
        uint256 pay = ((start - gasleft() + BASE_GAS) * block.basefee * 5) / 4;
        if (pay > _gasFund) pay = _gasFund;
        _gasFund -= uint128(pay);
        credit[msg.sender] += pay;
    }

    /// @notice The rules that were fixed at deployment.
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

    /// @dev Does one small piece of work. Returns whether there was any.
    function _step() private returns (bool) {
        if (_revealSeed() || _pay()) return true;
        if (_roundTicket < _ticket) {
            if (_advance(_roundTasks, round + 1)) return true;
            if (_nextRound() != 0 && block.timestamp >= _nextRound()) {
                (_roundTicket, _roundRent, _roundServing) = (_requestSeed(), _rent, _serving);
                emit RoundOpened(++round);
                return true;
            }
        }
        return _advance(_seedTasks, _ticket);
    }

    function _advance(Queue storage queue, uint64 limit) private returns (bool) {
        (Task memory task, uint32 step, bool isDone) = (_first(queue, limit), queue.steps, true);
        if (task.job == Job.None) return false;
        if (task.job == Job.CheckFile) isDone = _checkFile(task.id, step);
        else if (task.job == Job.CheckSector) _checkSector(uint32(task.id));
        else if (task.job == Job.UpdateWeight) _updateWeight(uint32(task.id));
        else if (task.job == Job.Allocate) isDone = _allocate(task, step);
        else isDone = _release(task.id, step);
        if (isDone) _pop(queue);
        else ++queue.steps;
        return true;
    }

    function _allocate(Task memory task, uint32 step) private returns (bool isDone) {
        File storage file = _files[task.id];
        if (file.state != State.Pending) return true;
        uint64 id = file.first + step;
        uint32 to = _draw(_seedFor(task.due, bytes32(uint256(id))), file.segmentSize);
        _replicas[id].file = uint48(task.id);
        if (to == 0) _close(task.id, State.NoRoom);
        else _startMove(id, to);
        return step + 1 == _count(file);
    }

    function _release(uint64 fileId, uint32 step) private returns (bool isDone) {
        uint64 id = _files[fileId].first + step;
        _cancelMove(id);
        _drop(id);
        return step + 1 == _count(_files[fileId]);
    }

    /// @dev One step of a file's check. The first step ends a file that was not uploaded in time or can't pay
    /// its rent. Then each replica takes a step, and a last step decides whether the file is lost.
    function _checkFile(uint64 id, uint32 step) private returns (bool isDone) {
        File storage file = _files[id];
        if (step == 0) {
            (file.checked, _found) = (round, 0);
            if (file.state == State.Pending && round >= file.deadline) _close(id, State.NotUploaded);
            if (file.state == State.Insured && !_charge(file)) _close(id, State.OutOfRent);
        }
        if (file.state == State.Insured) {
            if (step < _count(file)) {
                _checkReplica(file, step);
                return false;
            }
            _checkLoss(id);
        }
        if (_isLive(file)) _schedule(Job.CheckFile, id);
        return true;
    }

    function _checkLoss(uint64 id) private {
        File storage file = _files[id];
        uint256 left = 0;
        for (uint32 bits = _found; bits != 0; bits &= bits - 1) ++left;
        file.alive = _found;
        if (2 * left >= file.segments) return;
        _close(id, State.Lost);
        _claims.push(id);
        _owed += file.value;
    }

    /// @dev Checks a replica's proof and its last move, and may start the next move.
    function _checkReplica(File storage file, uint32 step) private {
        (uint64 id, uint32 segment) = (file.first + step, uint32(1 << (step / file.copies)));
        Replica storage replica = _replicas[id];
        _punishIfOverdue(replica.sector, replica.last);
        if (!_isServing(_sectors[replica.sector])) _drop(id);
        else _found |= segment;

        bool hasFailed = replica.next != 0 && (round >= replica.deadline || !_isServing(_sectors[replica.next]));
        if (hasFailed) {
            // If either sector is late with its proofs, that explains the failed move. Otherwise nobody can
            // tell whose fault it was, so both are fined.
            Sector storage successor = _sectors[replica.next];
            if (replica.sector != 0 && !_isLate(replica.last) && _isServing(successor) && !_isLate(successor.last)) {
                _fine(replica.sector, replica.next);
                _fine(replica.next, replica.sector);
            }
            _cancelMove(id);
        }
        if (replica.next == 0 && (_found | file.alive) & segment != 0) _refresh(id, file.segmentSize, hasFailed);
    }

    /// @dev Starts moving a replica if it must move, if chance picks it, or if it falls to the share of a
    /// sector that has just become active.
    function _refresh(uint64 id, uint64 size, bool isDue) private {
        uint32 from = _replicas[id].sector;
        bytes32 seed = _seedFor(_roundTicket, bytes32(uint256(id)));
        isDue = isDue || _sectors[from].standing != Standing.Active || uint256(seed) % _policy.refresh == 0;
        if (!isDue && (_joined + 1 < round || _sectors[from].joined + 1 >= round)) return;
        uint32 to = _draw(seed, size);
        if (to != 0 && to != from && (isDue || _sectors[to].joined + 1 == round)) _startMove(id, to);
    }

    /// @dev Pays the oldest claim, or as much of it as the pool holds.
    function _pay() private returns (bool) {
        if (!_canPay()) return false;
        uint64 id = _claims[_claimsPaid];
        File storage file = _files[id];
        uint96 amount = file.value - file.paidOut;
        if (amount > _pool) amount = uint96(_pool);
        else ++_claimsPaid;
        (_pool, _owed, file.paidOut) = (_pool - amount, _owed - amount, file.paidOut + amount);
        // The receiver gets only the gas stipend, so it can neither re-enter nor hold up the tasks.
        (bool isPaid, ) = file.owner.call{value: amount, gas: 0}("");
        if (!isPaid) credit[file.owner] += amount;
        emit Compensated(id, amount);
        return true;
    }

    function _canPay() private view returns (bool) {
        return _owed != 0 && _pool != 0;
    }

    /// @dev When the next round may open, or 0. Rounds are held only while there is a live file, or a late
    /// sector that must either prove itself or be confiscated.
    function _nextRound() private view returns (uint64) {
        return _value != 0 || _capacity > _weights.total ? _roundStart + _policy.period : 0;
    }

    function _page(uint64[] storage all, uint256 skip) private view returns (uint64[] memory page) {
        uint256 rest = all.length > skip ? all.length - skip : 0;
        page = new uint64[](rest < 4096 ? rest : 4096);
        for (uint256 i = 0; i < page.length; ++i) page[i] = all[skip + i];
    }
}

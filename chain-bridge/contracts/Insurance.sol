// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Extensible} from "./Extensible.sol";
import {Files} from "./Files.sol";

/// @title Insured storage as in the FileInsurer paper: running the tasks that fall due
/// @notice Its views are in `InsuranceViews`.
contract Insurance is Files, Extensible {
    /// @dev A call takes no further step once it has used this much gas. No step takes a tenth of it.
    uint256 private constant CALL_GAS = 8_000_000;
    /// @dev The gas that a caller is paid for on top of what the steps use.
    uint256 private constant BASE_GAS = 50_000;

    /// @notice A round has opened.
    event RoundOpened(uint32 indexed round);
    /// @notice All or a part of a lost file's value has gone to its owner.
    event Compensated(uint64 indexed file, uint256 amount);

    error NothingDue();

    constructor(address views) Extensible(views) {}

    /// @notice Runs a bounded part of the tasks that are due. Anyone may call it, and is credited with the
    /// cost of the gas and a quarter more.
    // Compensation is sent with only the gas stipend, which is too little to change any state.
    // slither-disable-next-line reentrancy-eth,reentrancy-events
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

    // The equalities are of sectors and steps.
    // slither-disable-next-line incorrect-equality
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
    // The seed is as for `_draw`, and the equalities are of sectors and rounds.
    // slither-disable-next-line weak-prng,incorrect-equality
    function _refresh(uint64 id, uint64 size, bool isDue) private {
        uint32 from = _replicas[id].sector;
        bytes32 seed = _seedFor(_roundTicket, bytes32(uint256(id)));
        isDue = isDue || _sectors[from].standing != Standing.Active || uint256(seed) % _policy.refresh == 0;
        if (!isDue && (_joined + 1 < round || _sectors[from].joined + 1 >= round)) return;
        uint32 to = _draw(seed, size);
        if (to != 0 && to != from && (isDue || _sectors[to].joined + 1 == round)) _startMove(id, to);
    }

    /// @dev Pays the oldest claim, or as much of it as the pool holds.
    // The gas stipend is too little to change any state.
    // slither-disable-next-line reentrancy-benign,reentrancy-events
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
}

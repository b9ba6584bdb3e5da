// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

// The equalities here tell whether a block is the current one, and whether a seed is known.
// slither-disable-start incorrect-equality

/// @title Proof rounds, random seeds and the queues of pending tasks for insured storage
/// @notice A seed is the hash of the block that requested it, which the sender could not know. Seeds are
/// numbered in order, and a seed's number is called its ticket.
abstract contract TaskQueue {
    enum Job {
        None,
        Allocate,
        Release,
        UpdateWeight,
        CheckFile,
        CheckSector
    }

    // The linter counts an enum as a whole storage slot.
    // solhint-disable-next-line gas-struct-packing
    struct Task {
        Job job;
        uint64 id;
        /// The ticket of the seed that the task waits for or, for a check, the round that it waits for.
        uint64 due;
    }

    struct Queue {
        mapping(uint256 place => Task) tasks;
        uint64 head;
        uint64 tail;
        /// How many steps of the first task have run.
        uint32 steps;
    }

    /// @notice The number of proof rounds that have opened.
    uint32 public round;
    /// @dev When the current round's seed became known.
    uint64 internal _roundStart;
    /// @dev The ticket of the current round's seed.
    uint64 internal _roundTicket;
    /// @dev The ticket of the next seed. The first is 1.
    uint64 internal _ticket;
    /// @dev The block whose hash will be the next seed, or 0 if no seed has been requested.
    uint64 internal _seedBlock;
    mapping(uint64 ticket => bytes32) internal _seeds;
    /// @dev Tasks that wait for a seed, in the order of `due`.
    Queue internal _seedTasks;
    /// @dev Checks that wait for a round, in the order of `due`.
    Queue internal _roundTasks;

    /// @dev Requests this block's hash as a seed, and returns the seed's ticket.
    function _requestSeed() internal returns (uint64) {
        _revealSeed();
        _seedBlock = uint64(block.number);
        return _ticket;
    }

    /// @dev Records the requested seed once its block is past. Returns whether there was anything to do.
    function _revealSeed() internal returns (bool) {
        if (_seedBlock == 0 || _seedBlock == block.number) return false;
        bytes32 seed = blockhash(_seedBlock);
        // The EVM gives only the last 256 block hashes, so an older request starts again from this block.
        _seedBlock = seed == 0 ? uint64(block.number) : 0;
        if (seed == 0) return true;
        if (_ticket == _roundTicket) _roundStart = uint64(block.timestamp);
        _seeds[_ticket] = seed;
        ++_ticket;
        return true;
    }

    /// @dev Queues a task. It waits for a new seed or the next round, so no known seed can affect it.
    function _schedule(Job job, uint64 id) internal {
        bool isCheck = job >= Job.CheckFile;
        Queue storage queue = isCheck ? _roundTasks : _seedTasks;
        queue.tasks[queue.tail] = Task(job, id, isCheck ? round + 1 : _requestSeed());
        ++queue.tail;
    }

    function _pop(Queue storage queue) internal {
        delete queue.tasks[queue.head];
        (queue.head, queue.steps) = (queue.head + 1, 0);
    }

    /// @dev The first task of the queue if its `due` is below `limit`, and otherwise `Job.None`.
    function _first(Queue storage queue, uint64 limit) internal view returns (Task memory task) {
        if (queue.tasks[queue.head].due < limit) task = queue.tasks[queue.head];
    }

    /// @dev Derives a separate seed for `subject` from a ticket's seed. Returns 0 if that is not known yet.
    function _seedFor(uint64 ticket, bytes32 subject) internal view returns (bytes32) {
        return _seeds[ticket] == 0 ? bytes32(0) : keccak256(abi.encode(_seeds[ticket], subject));
    }
}
// slither-disable-end incorrect-equality

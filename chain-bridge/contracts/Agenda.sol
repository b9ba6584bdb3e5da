// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/// @title The time and the chance of insured storage: proof rounds, seeds and the pending list
/// @notice A seed is the hash of the block that asked for it, which its sender could not know.
abstract contract Agenda {
    enum Job {
        None,
        Allocate,
        Release,
        Weigh,
        CheckFile,
        CheckSector
    }

    // The linter takes an enum for a whole word.
    // solhint-disable-next-line gas-struct-packing
    struct Task {
        Job job;
        uint64 id;
        /// The ticket of its seed, or for a check its round.
        uint64 due;
    }

    struct Queue {
        mapping(uint256 place => Task) tasks;
        uint64 head;
        uint64 tail;
        /// The steps that the first task has had.
        uint32 steps;
    }

    /// @notice The proof rounds that have opened.
    uint32 public round;
    /// @dev When its seed became known, and the ticket of that.
    uint64 internal _roundStart;
    uint64 internal _roundTicket;
    /// @dev The ticket of the next seed, and the block whose hash that will be, or 0.
    uint64 internal _ticket = 1;
    uint64 internal _askedIn;
    mapping(uint64 ticket => bytes32) internal _seeds;
    /// @dev Tasks that wait for a seed, and those that wait for a round. Both are in the order of `due`.
    Queue internal _soon;
    Queue internal _checks;

    function _ask() internal returns (uint64) {
        _reveal();
        _askedIn = uint64(block.number);
        return _ticket;
    }

    /// @dev Says whether there was a seed to see to.
    function _reveal() internal returns (bool) {
        if (_askedIn == 0 || _askedIn == block.number) return false;
        bytes32 seed = blockhash(_askedIn);
        // Only the last 256 hashes can be had.
        _askedIn = seed == 0 ? uint64(block.number) : 0;
        if (seed == 0) return true;
        if (_ticket == _roundTicket) _roundStart = uint64(block.timestamp);
        _seeds[_ticket] = seed;
        ++_ticket;
        return true;
    }

    /// @dev Queues a task, which no seed that is known by now can have a say in.
    function _schedule(Job job, uint64 id) internal {
        bool isCheck = job >= Job.CheckFile;
        Queue storage queue = isCheck ? _checks : _soon;
        queue.tasks[queue.tail] = Task(job, id, isCheck ? round + 1 : _ask());
        ++queue.tail;
    }

    function _pop(Queue storage queue) internal {
        delete queue.tasks[queue.head];
        (queue.head, queue.steps) = (queue.head + 1, 0);
    }

    /// @dev The first task, if its `due` is below `limit`.
    function _first(Queue storage queue, uint64 limit) internal view returns (Task memory task) {
        if (queue.tasks[queue.head].due < limit) task = queue.tasks[queue.head];
    }

    /// @dev The seed of a ticket, made the own of one thing, or 0 if it is not known yet.
    function _seedFor(uint64 ticket, bytes32 subject) internal view returns (bytes32) {
        return _seeds[ticket] == 0 ? bytes32(0) : keccak256(abi.encode(_seeds[ticket], subject));
    }
}

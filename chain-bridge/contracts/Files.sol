// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Sealing} from "./Sealing.sol";
import {Sectors} from "./Sectors.sol";

/// @title Insured files, their replicas, and the calls that owners and providers make on them
abstract contract Files is Sectors {
    /// @dev The most segments of a file. Any half of them are enough to rebuild it.
    uint256 private constant MAX_SEGMENTS = 32;
    uint256 private constant MAX_REPLICAS = 1024;
    uint256 private constant REPLICA_SAMPLES = 4;
    /// @dev The gas that a file prepays for each replica: for its draw, its provider's check of the
    /// sealing, its provider's proof in each round, and its check in each round.
    uint256 private constant DRAW_GAS = 300_000;
    uint256 private constant SEALING_GAS = 6_000_000;
    uint256 private constant PROOF_GAS = 130_000;
    uint256 private constant CHECK_GAS = 60_000;
    /// @dev Moving a byte costs as much as keeping it for this many rounds.
    uint256 private constant TRAFFIC_ROUNDS = 4;

    /// @notice A file was added, has become insured, or has ended.
    event FileChanged(uint64 indexed file, State indexed state);

    error BadFile();
    error AlreadyAdded(uint64 file);
    error TooFewSectors();
    error OverHalfFull();
    error OverInsured();
    error FileHasEnded();
    error RightlySealed();

    /// @notice Adds a file with the Merkle roots of its segments. The value sent prepays its fees and at
    /// least one round's rent. What is not used is refunded as credit.
    function add(bytes32[] calldata roots, uint64 size, uint96 value) external payable {
        uint64 id = uint64(_files.length);
        bytes32 content = keccak256(abi.encodePacked(roots, size, value));
        require(!_isLive(_files[latestOf[msg.sender][content]]), AlreadyAdded(latestOf[msg.sender][content]));
        File memory file = plan(size, value);
        require(roots.length == file.segments, BadFile());
        // A root of 0 would stand for a file of zeros.
        for (uint256 i = 0; i < roots.length; ++i) require(roots[i] != 0, BadFile());
        (uint256 upfront, uint256 rent, ) = price(file);
        require(msg.value >= upfront + rent && msg.value <= type(uint96).max, WrongAmount(upfront + rent));
        _stored += _count(file) * uint128(file.segmentSize);
        _value += value;
        require(_weights.total >= _policy.minCapacity, TooFewSectors());
        require(2 * _stored <= _weights.total, OverHalfFull());
        require(uint256(_value) * _policy.ratio <= uint256(_deposits) * 1e9, OverInsured());

        uint96 gas = uint96(_count(file) * DRAW_GAS * _policy.gasPrice);
        (file.owner, file.balance, _gasFund) = (msg.sender, uint96(msg.value) - gas, _gasFund + gas);
        (file.first, file.checked, file.deadline, file.state) = (_replicaCount + 1, round, round + 2, State.Pending);
        _replicaCount += _count(file);
        _files.push(file);
        _filesOf[msg.sender].push(id);
        (_roots[id], latestOf[msg.sender][content]) = (roots, id);
        _schedule(Job.Allocate, id);
        _schedule(Job.CheckFile, id);
        emit FileChanged(id, State.Pending);
    }

    /// @notice Prepays more rent for a file. Anyone may call it.
    function extend(uint64 id) external payable {
        require(_isLive(_files[id]), FileHasEnded());
        require(msg.value <= type(uint96).max, BadFile());
        _files[id].balance += uint96(msg.value);
    }

    /// @notice Ends a file's insurance at once.
    function discard(uint64 id) external {
        require(_files[id].owner == msg.sender, NotYours());
        require(_isLive(_files[id]), FileHasEnded());
        _close(id, State.Discarded);
    }

    /// @notice Pays the traffic fee for one replica to its provider, which then serves it to `reader`.
    function get(uint64 id, bytes32 reader) external payable {
        Replica storage replica = _replicas[id];
        require(replica.sector != 0, OutOfTurn());
        (, , uint256 fee) = price(_files[replica.file]);
        require(msg.value == fee, WrongAmount(fee));
        credit[_sectors[replica.sector].operator] += fee;
        paidAt[id][reader] = block.timestamp;
    }

    /// @notice Confirms that a replica has arrived in its next sector. If `root` has been checked before,
    /// that completes the move. Otherwise it commits the sector to `root`, once, and `open` must follow.
    function confirm(uint64 id, bytes32 root) external {
        Replica storage replica = _replicas[id];
        require(msg.sender == _sectors[replica.next].prover, NotYours());
        require(replica.ticket == 0 && root != 0, OutOfTurn());
        ++_sectors[replica.next].changes;
        if (root == replica.root) _completeMove(id);
        else (replica.offered, replica.ticket) = (root, uint32(_requestSeed()));
    }

    /// @notice Takes the samples that show that a confirmed replica is sealed.
    function open(uint64 id, bytes32[] calldata proof) external {
        Replica storage replica = _replicas[id];
        Sealing.Claim memory claim = _claimOf(id);
        bytes32 seed = _seedFor(replica.ticket, claim.key);
        require(seed != 0, OutOfTurn());
        (claim.root, replica.root) = (replica.offered, replica.offered);
        _sealing.checkSealed(claim, seed, proof);
        _completeMove(id);
    }

    /// @notice Takes this round's proofs of some replicas. Replicas that have left their sector are skipped.
    function prove(uint64[] calldata ids, bytes32[][] calldata proofs) external {
        for (uint256 i = 0; i < ids.length; ++i) {
            Replica storage replica = _replicas[ids[i]];
            if (replica.sector == 0 || replica.last == round) continue;
            Sealing.Claim memory claim = _claimOf(ids[i]);
            // One bad proof is meant to revert the whole call.
            // slither-disable-next-line calls-loop
            _sealing.checkHeld(claim, claim.words, _roundSeedFor(claim.key), REPLICA_SAMPLES, proofs[i]);
            _punishIfOverdue(replica.sector, replica.last);
            replica.last = round;
            ++_sectors[replica.sector].changes;
        }
    }

    /// @notice Takes proof from anyone that one word of a replica is sealed wrongly. The sector loses the
    /// replica and its deposit, as it does for a replica that it can't prove.
    function refute(uint64 id, uint64 index, bytes32[] calldata proof) external {
        Replica storage replica = _replicas[id];
        require(replica.sector != 0, OutOfTurn());
        require(_sealing.isWrong(_claimOf(id), index, proof), RightlySealed());
        _confiscate(replica.sector);
        _drop(id);
        replica.root = 0;
    }

    /// @notice How a file of this size and value is cut into segments, and how many copies each gets.
    function plan(uint64 size, uint96 value) public view returns (File memory file) {
        uint256 parts = _ceiling(size, _policy.sizeLimit);
        require(parts != 0 && 2 * parts <= MAX_SEGMENTS && value != 0, BadFile());
        // Each segment is insured like a file, and losing more than half of them loses the whole.
        (uint256 segments, uint256 copies) = (parts == 1 ? 1 : 2 * parts, _policy.copies * _ceiling(value, parts * _policy.minValue));
        require(segments * copies <= MAX_REPLICAS, BadFile());
        (file.size, file.value, file.segments, file.copies) = (size, value, uint8(segments), uint16(copies));
        file.segmentSize = uint32(32 * _ceiling(size, 32 * parts));
    }

    /// @notice What a file costs to add and for each round, and what a reader pays for a replica.
    function price(File memory file) public view returns (uint256 upfront, uint256 rent, uint256 traffic) {
        (uint256 keeping, uint256 gasPrice) = (uint256(file.segmentSize) * _policy.byteRent, _policy.gasPrice);
        traffic = TRAFFIC_ROUNDS * keeping;
        upfront = _count(file) * (traffic + (DRAW_GAS + SEALING_GAS) * gasPrice);
        rent = _count(file) * (keeping + (PROOF_GAS + CHECK_GAS) * gasPrice);
    }

    /// @dev Charges a file one round's rent and gas. Returns false if its balance is too low.
    function _charge(File storage file) internal returns (bool) {
        (, uint256 rent, ) = price(file);
        if (file.balance < rent) return false;
        uint128 gas = uint128(_count(file) * CHECK_GAS * _policy.gasPrice);
        (file.balance, _gasFund, _rent) = (file.balance - uint96(rent), _gasFund + gas, _rent + uint128(rent) - gas);
        return true;
    }

    function _close(uint64 id, State state) internal {
        File storage file = _files[id];
        credit[file.owner] += file.balance;
        (file.balance, file.state) = (0, state);
        (_value, _stored) = (_value - file.value, _stored - _count(file) * uint128(file.segmentSize));
        _schedule(Job.Release, id);
        emit FileChanged(id, state);
    }

    /// @dev Starts moving a replica to a sector, which has the rest of this round and all of the next to
    /// confirm.
    function _startMove(uint64 id, uint32 to) internal {
        Replica storage replica = _replicas[id];
        (replica.next, replica.deadline) = (to, round + 2);
        _addReplica(to, id, _files[replica.file].segmentSize);
    }

    function _cancelMove(uint64 id) internal {
        Replica storage replica = _replicas[id];
        _removeReplica(replica.next, id, _files[replica.file].segmentSize);
        (replica.next, replica.ticket, replica.offered) = (0, 0, 0);
    }

    function _drop(uint64 id) internal {
        Replica storage replica = _replicas[id];
        _removeReplica(replica.sector, id, _files[replica.file].segmentSize);
        replica.sector = 0;
    }

    function _isLive(File storage file) internal view returns (bool) {
        return file.state == State.Pending || file.state == State.Insured;
    }

    function _count(File memory file) internal pure returns (uint16) {
        return file.segments * file.copies;
    }

    function _completeMove(uint64 id) private {
        Replica storage replica = _replicas[id];
        (File storage file, Sector storage sector) = (_files[replica.file], _sectors[replica.next]);
        require(_isLive(file) && _isServing(sector), FileHasEnded());
        _drop(id);
        (replica.sector, replica.next, replica.last, replica.ticket, replica.offered) = (replica.next, 0, round, 0, 0);
        ++sector.changes;
        if (file.state != State.Pending) return;
        (, , uint256 traffic) = price(file);
        uint96 fee = uint96(traffic + SEALING_GAS * _policy.gasPrice);
        file.balance -= fee;
        credit[sector.operator] += fee;
        // Every sector that was drawn must confirm. Otherwise an owner could pick among them.
        if (++file.confirmed < _count(file)) return;
        (file.state, file.alive) = (State.Insured, type(uint32).max);
        emit FileChanged(replica.file, State.Insured);
    }

    function _ceiling(uint256 dividend, uint256 divisor) private pure returns (uint256) {
        return (dividend + divisor - 1) / divisor;
    }
}

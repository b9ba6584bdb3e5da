// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {InsuranceSetup} from "./InsuranceSetup.sol";
import {Sealing} from "./Sealing.sol";


/// @title The extension of `Insurance`: its views, and the calls of `Files`, `Refusals` and `InsuranceSetup`
contract InsuranceViews is InsuranceSetup {
    // solhint-disable-next-line gas-struct-packing
    struct Status {
        uint32 round;
        /// The seed for moves.
        bytes32 seed;
        uint64 time;
        uint64 roundStart;
        /// When the next round may open, or 0 while none is needed.
        uint64 nextRound;
        /// Whether `runDue` has anything to do, beside opening a round.
        bool isBusy;
        /// The disputes whose deadlines have yet to be seen to.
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

    /// The counters by which a node keeps its copy of the sectors, the files and the disputes up to date.
    // solhint-disable-next-line gas-struct-packing
    struct Counters {
        uint64 decisions;
        uint64 sectorChanges;
        uint64 files;
        uint64 seeded;
        uint64 journal;
        uint64 decided;
        uint32 judged;
        uint32 load;
        uint64 refusals;
        /// The first round in which the committee may name lost files.
        uint32 suspectsFrom;
    }

    /// A sector as version 1 described it. The contract does not know `used` and `owed`, and gives 0.
    // solhint-disable-next-line gas-struct-packing
    struct Sector {
        address operator;
        uint96 deposit;
        address prover;
        uint64 capacity;
        uint32 changes;
        bytes32 peerKey;
        bytes32 root;
        uint64 used;
        uint32 ticket;
        uint32 owed;
        uint32 nextOwed;
        /// The last round whose list did not have it.
        uint24 last;
        uint24 fined;
        uint24 joined;
        Standing standing;
        bool isDrawn;
    }

    /// A replica as version 1 described it.
    struct Replica {
        uint48 file;
        /// The sector that holds the replica, or 0.
        uint32 sector;
        /// While the file is pending, the first sector that is asked to take it.
        uint32 next;
        /// The last round whose list did not have its sector.
        uint32 last;
        uint32 deadline;
        uint32 ticket;
        bytes32 root;
        bytes32 offered;
    }

    /// A file with all that places its replicas. `roots` and `draws` are code, whose first byte is no part of them.
    struct FileEntry {
        FileRecord record;
        bytes roots;
        bytes draws;
        /// One for each replica, or none if no replica has moved.
        Holding[] holdings;
    }

    /// @dev `fileEntries` stops once it has used this much gas.
    uint256 private constant PAGE_GAS = 5_000_000;

    /// @notice The rules of insured storage, with the deposit and its ratio for the sectors that there are.
    function policy() external view returns (Policy memory rules) {
        rules = _policy;
        (rules.deposit, rules.ratio) = (_deposit(), uint64(_ratio()));
    }

    /// @notice The current round, the pending work and the totals of insured storage.
    function status() external view returns (Status memory state) {
        (state.round, state.seed, state.time) = (round, _seed, uint64(block.timestamp));
        (state.roundStart, state.nextRound) = (_roundStart, _nextRound());
        state.isBusy = _isDisputeDue() || _checked < _suspects.length || _canPay();
        (state.tasks, state.sectors) = (uint64(_disputes.length) - 1 - _decided, uint64(_sectors.length - 1));
        (state.capacity, state.stored, state.deposits, state.value) = (_capacity, _insured.stored, _deposits, _insured.value);
        (state.pool, state.owed, state.rent, state.gasFund) = (_pool, _owed, _rent, _gasFund);
    }

    /// @notice The counters that show what has changed.
    function counters() external view returns (Counters memory) {
        (uint64 files, uint64 changes, uint64 refused) = (uint64(_files.length - 1), uint64(_journal.length), uint64(_refusals.length));
        return Counters(_decisions, _sectorChanges, files, _seeded, changes, _decided, _judged, _load, refused, _suspectsFrom);
    }

    /// @notice What a wallet can withdraw: rent, fees, pay for running due tasks, and refunds.
    function credit(address wallet) external view returns (uint256) {
        return _creditOf(_accounts[wallet]);
    }

    /// @notice A sector, and what its capacity replicas are checked against.
    function sectorAt(uint32 id) external view returns (Sector memory sector, Sealing.Claim memory claim, bytes32 seed) {
        SectorRecord storage record = _sectors[id];
        (sector.operator, sector.deposit, sector.prover, sector.capacity) = (record.operator, record.deposit, record.prover, record.capacity);
        (sector.peerKey, sector.root, sector.standing) = (record.peerKey, record.root, record.standing);
        (sector.last, sector.isDrawn) = (uint24(_provenIn(record)), _isDrawn(record));
        bytes32 key = keccak256(abi.encode(block.chainid, this, id));
        return (sector, Sealing.Claim(key, record.root, 0, record.capacity / _policy.unit, _policy.unit / 32, _policy.delay), 0);
    }

    /// @notice A replica and what it is checked against, once its file has a seed. The sealing key depends on the
    /// file's root, so no owner can choose a file whose sealed words can be compressed.
    function replicaAt(uint64 id) external view returns (Replica memory replica, Sealing.Claim memory claim, bytes32 seed) {
        (FileRecord storage file, uint256 index) = (_fileOf(id), id % MAX_REPLICAS);
        if (file.seed == 0 || index >= _countOf(file)) return (replica, claim, 0);
        replica.file = uint48(id / MAX_REPLICAS);
        if (_isInsured(file)) {
            uint32 holder = _holdingOf(id).sector;
            if (_isServing(_sectors[holder])) (replica.sector, replica.last) = (holder, _provenIn(_sectors[holder]));
        }
        for (uint256 number = 0; number < 256 && replica.next == 0 && _stateOf(file) == State.Pending; ++number) {
            uint32 drawn = _draw(file, index, number);
            if (_isDrawn(_sectors[drawn])) replica.next = drawn;
        }
        bytes32 root = _rootOf(file, index / file.copies);
        claim = Sealing.Claim(keccak256(abi.encode(block.chainid, this, id, root)), 0, root, 1, _wordsOf(file.size, file.segments), _policy.delay);
    }

    /// @notice A file, or all zeros.
    function fileAt(uint64 id) external view returns (File memory file) {
        if (id == 0 || id >= _files.length) return file;
        FileRecord storage record = _files[id];
        (file.owner, file.value, file.paidOut, file.size) = (record.owner, record.value, record.paidOut, record.size);
        (file.copies, file.segments, file.state) = (record.copies, record.segments, _stateOf(record));
        (file.first, file.segmentSize) = (id * MAX_REPLICAS, uint32(32 * _wordsOf(record.size, record.segments)));
        (file.balance, file.deadline, file.checked) = (uint96(_balanceOf(record)), record.end, round < record.end ? round : record.end);
        if (record.state == State.Insured || record.state == State.Lost) file.confirmed = _countOf(record);
    }

    /// @notice Up to 256 sectors after the first `skip`.
    function sectorRecords(uint256 skip) external view returns (SectorRecord[] memory page) {
        page = new SectorRecord[](_pageLength(_sectors.length - 1, skip, 256));
        for (uint256 i = 0; i < page.length; ++i) page[i] = _sectors[skip + i + 1];
    }

    /// @notice Up to 256 disputes after the first `skip`.
    function disputes(uint256 skip) external view returns (Dispute[] memory page) {
        page = new Dispute[](_pageLength(_disputes.length - 1, skip, 256));
        for (uint256 i = 0; i < page.length; ++i) page[i] = _disputes[skip + i + 1];
    }

    /// @notice Files by their numbers. Only the first `count` entries are filled in. One that has long ended, or does
    /// not exist, is all zeros.
    function fileEntries(uint64[] calldata ids) external view returns (FileEntry[] memory page, uint256 count) {
        uint256 gas = gasleft();
        page = new FileEntry[](ids.length);
        for (; count < ids.length && gas - gasleft() < PAGE_GAS; ++count) {
            FileRecord storage file = _fileOf(ids[count] * MAX_REPLICAS);
            if (file.state != State.Pending && file.end + 2 * DEADLINE < round) continue;
            Holding[] memory holdings = new Holding[](file.hasMoved ? _countOf(file) : 0);
            for (uint64 i = 0; i < holdings.length; ++i) holdings[i] = _holdings[ids[count] * MAX_REPLICAS + i];
            page[count] = FileEntry(file, file.roots.code, file.draws.code, holdings);
        }
    }

    /// @notice A page of the numbers of files that have changed. An empty page is the last.
    function journal(uint256 skip) external view returns (uint64[] memory) {
        return _page(_journal, skip);
    }

    /// @notice A page of the refusals, each a sector's number followed by the 32 bits of a round.
    function refusals(uint256 skip) external view returns (uint64[] memory) {
        return _page(_refusals, skip);
    }

    /// @notice A page of the sectors that an operator has registered with one prover.
    function sectorsOf(address operator, address prover, uint256 skip) external view returns (uint64[] memory) {
        return _page(_sectorsOf[operator][prover], skip);
    }

    /// @notice A page of a wallet's files.
    function filesOf(address owner, uint256 skip) external view returns (uint64[] memory) {
        return _page(_filesOf[owner], skip);
    }

    function _isLate(SectorRecord storage sector) private view returns (bool) {
        return sector.listedIn != 0 && sector.listedIn >= _judged;
    }

    function _isDrawn(SectorRecord storage sector) private view returns (bool) {
        return sector.standing == Standing.Active && !_isLate(sector) && sector.declinedBefore <= _judged;
    }

    function _provenIn(SectorRecord storage sector) private view returns (uint32) {
        if (sector.place == 0) return 0;
        return _isLate(sector) || (sector.listedIn != 0 && !_isServing(sector)) ? sector.listedIn - sector.failures : _judged;
    }

    function _page(uint64[] storage all, uint256 skip) private view returns (uint64[] memory page) {
        page = new uint64[](_pageLength(all.length, skip, 4096));
        for (uint256 i = 0; i < page.length; ++i) page[i] = all[skip + i];
    }

    function _pageLength(uint256 length, uint256 skip, uint256 most) private pure returns (uint256) {
        uint256 rest = length > skip ? length - skip : 0;
        return rest < most ? rest : most;
    }
}

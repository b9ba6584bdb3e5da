// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {DepositRatio} from "./DepositRatio.sol";
import {Rent} from "./Rent.sol";


/// @title Which sector holds which replica, and how sectors and files end
/// @notice Both `Insurance` and `InsuranceViews` build on it. It has no function that can be called.
abstract contract Allocation is Rent {
    /// @dev Moving a byte costs as much as keeping it for this many rounds.
    uint256 internal constant TRAFFIC_ROUNDS = 4;

    /// @dev Takes an active sector out of the draw for good.
    function _disable(SectorRecord storage sector) internal {
        (_deposits, _capacity) = (_deposits - sector.deposit, _capacity - sector.capacity);
        (sector.standing, sector.disabledIn) = (Standing.Disabled, round);
        ++_disabled;
        ++_sectorChanges;
    }

    /// @dev Ends an active or a disabled sector, and returns its deposit.
    function _end(SectorRecord storage sector, Standing standing) internal returns (uint96 deposit) {
        if (sector.standing == Standing.Active) _disable(sector);
        _stopEarning(sector);
        (deposit, sector.deposit, sector.standing) = (sector.deposit, 0, standing);
        --_disabled;
        ++_sectorChanges;
    }

    /// @dev Ends a file that is pending or insured, and refunds the rent that is left. The traffic fee of a pending file
    /// goes to the sectors, which have kept room for it.
    function _close(uint64 id, State state) internal {
        FileRecord storage file = _files[id];
        _addCredit(file.owner, _balanceOf(file));
        if (_demandOf[id] != 0) _release(_disputes[_demandOf[id]]);
        if (file.state == State.Pending) _endUpload(file);
        else {
            _subtract(_insured, file);
            _subtract(_ending[file.end], file);
        }
        (file.state, file.end) = (state, round);
        _journal.push(id);
        emit FileChanged(id, state);
    }

    /// @dev Ends a dispute, and refunds the part of the bond that has paid for no answer.
    function _release(Dispute storage dispute) internal {
        if (dispute.sector == 0) {
            _addCredit(_fileOf(dispute.replica).owner, dispute.needed * uint256(dispute.reward));
            (_demandOf[dispute.replica / MAX_REPLICAS], _answersDue) = (0, _answersDue - dispute.needed);
        } else {
            _sectors[dispute.sector].dispute = 0;
        }
        dispute.needed = 0;
        ++_sectorChanges;
    }

    function _endUpload(FileRecord storage file) internal {
        _rent += uint128(TRAFFIC_ROUNDS * _storedOf(file) * _policy.byteRent);
        --_pending;
    }

    function _add(Totals storage totals, FileRecord storage file) internal {
        (totals.rent, totals.value, totals.stored) = (totals.rent + file.rent, totals.value + file.value, totals.stored + _storedOf(file));
    }

    function _subtract(Totals storage totals, FileRecord storage file) internal {
        (totals.rent, totals.value, totals.stored) = (totals.rent - file.rent, totals.value - file.value, totals.stored - _storedOf(file));
    }

    function _stateOf(FileRecord storage file) internal view returns (State) {
        if (round < file.end) return file.state;
        if (file.state == State.Insured) return State.OutOfRent;
        return file.state == State.Pending ? State.NotUploaded : file.state;
    }

    function _isInsured(FileRecord storage file) internal view returns (bool) {
        return _stateOf(file) == State.Insured;
    }

    /// @dev The rent that a file has prepaid for the rounds after the current one.
    function _balanceOf(FileRecord storage file) internal view returns (uint256) {
        if (file.state == State.Pending) return uint256(file.rent) * file.rounds;
        return _isInsured(file) ? uint256(file.rent) * (file.end - round - 1) : 0;
    }

    function _countOf(FileRecord storage file) internal view returns (uint16) {
        return file.segments * file.copies;
    }

    function _storedOf(FileRecord storage file) internal view returns (uint64) {
        return _countOf(file) * _wordsOf(file.size, file.segments) * 32;
    }

    function _fileOf(uint64 replica) internal view returns (FileRecord storage) {
        return _files[replica / MAX_REPLICAS < _files.length ? replica / MAX_REPLICAS : 0];
    }

    function _rootOf(FileRecord storage file, uint256 segment) internal view returns (bytes32) {
        return _codeAt(file.roots, 32 * segment);
    }

    /// @dev A replica's record, in which `FIRST_HOLDER` may stand for a sector.
    function _recordOf(uint64 replica) internal view returns (Holding memory holding) {
        holding = _holdings[replica];
        if (!holding.exists) (holding.sector, holding.firmIn) = (FIRST_HOLDER, _fileOf(replica).since + DEADLINE);
        else if (_isRefused[_keyOf(holding.sector, holding.firmIn)]) holding = Holding(holding.previous, 0, 0, true);
    }

    /// @dev The sectors that have a replica of an insured file. `previous` is 0 once the replica is firmly in `sector`.
    function _holdingOf(uint64 replica) internal view returns (Holding memory holding) {
        holding = _recordOf(replica);
        if (round >= holding.firmIn) holding.previous = 0;
        if (holding.sector != FIRST_HOLDER && holding.previous != FIRST_HOLDER) return holding;
        FileRecord storage file = _fileOf(replica);
        uint256 index = replica % MAX_REPLICAS;
        uint32 first = _draw(file, index, uint8(_codeAt(file.draws, index)[0]));
        if (_isRefused[_keyOf(first, file.since + DEADLINE)]) first = 0;
        if (holding.sector == FIRST_HOLDER) holding.sector = first;
        else holding.previous = first;
    }

    /// @dev The sector that a replica's draw with this number picks, by capacity. It may have ended since.
    function _draw(FileRecord storage file, uint256 index, uint256 number) internal view returns (uint32) {
        (uint256 low, uint256 high) = (0, file.ranges - 1);
        uint256 point = uint256(keccak256(abi.encode(file.seed, index, number))) % _ranges[high].end;
        while (low < high) {
            uint256 middle = (low + high) / 2;
            if (_ranges[middle].end <= point) low = middle + 1;
            else high = middle;
        }
        return _ranges[low].sector;
    }

    function _isServing(SectorRecord storage sector) internal view returns (bool) {
        return sector.standing == Standing.Active || sector.standing == Standing.Disabled;
    }

    /// @dev The capacity of the active sectors, counted in smallest sectors.
    function _sectorCount() internal view returns (uint256) {
        return _capacity / (UNITS * _policy.unit);
    }

    /// @dev The deposit ratio for the sectors that there are, in billionths.
    function _ratio() internal view returns (uint256) {
        return DepositRatio.compute(_policy.copies, _sectorCount(), _load);
    }

    function _fitsCapacity(FileRecord storage file) internal view returns (bool) {
        return 2 * (uint256(_insured.stored) + _storedOf(file)) <= _capacity;
    }

    function _fitsDeposits(FileRecord storage file) internal view returns (bool) {
        return (uint256(_insured.value) + file.value) * _ratio() <= uint256(_deposits) * 1e9;
    }

    /// @dev What the pool has beyond its debts, the latest confiscations, and as much as the insured value needs in deposits.
    function _surplus() internal view returns (uint128) {
        if (_pool == 0) return 0;
        uint256 kept = _owed + _reserved + (_insured.value * _ratio()) / 1e9;
        return _pool > kept ? _pool - uint128(kept) : 0;
    }

    /// @dev When the next round may open, or 0. Rounds are held only while they have something to do.
    function _nextRound() internal view returns (uint64) {
        bool hasFiles = _insured.value != 0 || _pending != 0 || _decided + 1 < _disputes.length;
        bool hasSectors = _disabled != 0 || _reserved != 0 || (_lastListing != 0 && _lastListing >= _judged);
        return hasFiles || hasSectors || (_serving != 0 && _rent + _surplus() != 0) ? _roundStart + _policy.period : 0;
    }

    function _isDisputeDue() internal view returns (bool) {
        return _decided + 1 < _disputes.length && _disputes[_decided + 1].deadline <= round;
    }

    function _canPay() internal view returns (bool) {
        return _owed != 0 && _pool != 0;
    }

    function _keyOf(uint32 sector, uint32 firmIn) internal pure returns (uint64) {
        return (uint64(sector) << 32) | firmIn;
    }

    /// @dev The words in each segment of a file.
    function _wordsOf(uint64 size, uint8 segments) internal pure returns (uint64) {
        return uint64(_ceiling(size, 32 * _ceiling(segments, 2)));
    }

    function _ceiling(uint256 dividend, uint256 divisor) internal pure returns (uint256) {
        return (dividend + divisor - 1) / divisor;
    }

    /// @dev 32 of the bytes that `Keys.store` has stored. Those past the end are zeros.
    function _codeAt(address holder, uint256 offset) private view returns (bytes32 word) {
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            extcodecopy(holder, 0, add(offset, 1), 32)
            word := mload(0)
        }
    }
}

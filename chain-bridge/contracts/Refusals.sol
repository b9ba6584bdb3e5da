// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Files} from "./Files.sol";

/// @title Giving back replicas that the committee has lately assigned to a sector, but that the sector never got
/// @notice Each returns to its previous sector, if it has one.
abstract contract Refusals is Files {
    /// @notice A sector says that it never got a replica.
    event Declined(uint64 indexed replica, uint32 indexed sector);
    /// @notice A sector has given back all replicas that were to be firm in a round.
    event Refused(uint32 indexed sector, uint32 indexed firmIn);

    /// @notice Gives back single replicas of the caller's sectors.
    function decline(uint64[] calldata replicas) external {
        for (uint256 i = 0; i < replicas.length; ++i) {
            (uint64 replica, FileRecord storage file) = (replicas[i], _fileOf(replicas[i]));
            if (!_isInsured(file) || replica % MAX_REPLICAS >= _countOf(file)) continue;
            Holding memory holding = _holdingOf(replica);
            SectorRecord storage sector = _sectors[holding.sector];
            if (round >= holding.firmIn || msg.sender != sector.prover) continue;
            if (sector.dispute != 0 && _disputes[sector.dispute].replica == replica) _release(_disputes[sector.dispute]);
            (_holdings[replica], file.hasMoved) = (Holding(holding.previous, 0, 0, true), true);
            _journal.push(replica / MAX_REPLICAS);
            sector.declinedBefore = round + 1;
            ++_sectorChanges;
            emit Declined(replica, holding.sector);
        }
    }

    /// @notice Gives back all replicas that one round assigns to a sector, also those that are still to come. It takes the
    /// same gas however many they are, so a committee can't assign more than a sector can give back.
    /// @param firmIn The round in which they would be firm.
    function refuse(uint32 id, uint32 firmIn) external {
        (SectorRecord storage sector, uint64 key) = (_sectors[id], _keyOf(id, firmIn));
        require(msg.sender == sector.prover, NotYours());
        require(_isServing(sector) && firmIn > round && firmIn - round - 1 < DEADLINE && !_isRefused[key], OutOfTurn());
        if (sector.dispute != 0) {
            Holding memory holding = _holdingOf(_disputes[sector.dispute].replica);
            if (holding.sector == id && holding.firmIn == firmIn) _release(_disputes[sector.dispute]);
        }
        (_isRefused[key], sector.declinedBefore) = (true, round + 1);
        _refusals.push(key);
        ++_sectorChanges;
        emit Refused(id, firmIn);
    }
}

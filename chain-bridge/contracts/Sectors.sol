// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Allocation} from "./Allocation.sol";

/// @title The calls that providers make on their sectors
abstract contract Sectors is Allocation {
    /// @dev A disabled sector may close after this many rounds, even if the committee never moves its replicas.
    uint32 private constant EXIT_ROUNDS = 120;

    /// @notice A sector has another operator, or other keys.
    event SectorMoved(uint32 indexed sector, address indexed operator);

    error NotPaid();

    /// @notice Commits a new sector to its capacity replicas, once. The committee then checks them.
    function commitSector(uint32 id, bytes32 root) external {
        SectorRecord storage sector = _sectors[id];
        require(msg.sender == sector.prover, NotYours());
        require(sector.standing == Standing.Sealing && sector.root == 0 && root != 0, OutOfTurn());
        sector.root = root;
        ++_sectorChanges;
    }

    /// @notice Stops a sector from taking files. Its deposit is refunded once its replicas have moved away. If they
    /// never do, a second call closes it after `EXIT_ROUNDS`.
    function disableSector(uint32 id) external {
        SectorRecord storage sector = _sectors[id];
        require(msg.sender == sector.operator, NotYours());
        if (sector.standing == Standing.Active) return _disable(sector);
        if (sector.standing == Standing.Sealing) {
            _addCredit(msg.sender, sector.deposit);
            (sector.deposit, sector.standing) = (0, Standing.Closed);
            ++_sectorChanges;
            return;
        }
        require(sector.standing == Standing.Disabled && sector.dispute == 0 && round >= sector.disabledIn + EXIT_ROUNDS, OutOfTurn());
        _addCredit(msg.sender, _end(sector, Standing.Closed));
    }

    /// @notice Names the operator and the keys that a sector is to have. Nothing changes until they accept.
    function offerSector(uint32 id, address operator, address prover, bytes32 peerKey) external {
        require(msg.sender == _sectors[id].operator, NotYours());
        _offers[id] = Offer(operator, prover, peerKey);
        // A node finds its sectors in this list, also those that it has yet to accept.
        if (operator == msg.sender && prover != _sectors[id].prover) _sectorsOf[operator][prover].push(id);
        ++_sectorChanges;
    }

    /// @notice Takes a sector that was offered. The caller is its new operator or, if that stays, its new prover.
    function acceptSector(uint32 id) external {
        (SectorRecord storage sector, Offer memory offer) = (_sectors[id], _offers[id]);
        bool keepsOperator = offer.operator == sector.operator;
        require(msg.sender == (keepsOperator ? offer.prover : offer.operator), NotYours());
        if (!keepsOperator) _sectorsOf[offer.operator][offer.prover].push(id);
        if (_isServing(sector)) _stopEarning(sector);
        (sector.operator, sector.prover, sector.peerKey) = (offer.operator, offer.prover, offer.peerKey);
        if (_isServing(sector)) _startEarning(sector);
        ++_sectorChanges;
        delete _offers[id];
        emit SectorMoved(id, offer.operator);
    }

    /// @notice Pays out the caller's credit.
    function withdraw() external {
        Account storage account = _accountOf(msg.sender);
        uint256 amount = account.credit;
        account.credit = 0;
        (bool isPaid, ) = msg.sender.call{value: amount}("");
        require(isPaid, NotPaid());
    }
}

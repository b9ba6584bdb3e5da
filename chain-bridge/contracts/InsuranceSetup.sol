// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {InsuranceState} from "./InsuranceState.sol";
import {Sealing} from "./Sealing.sol";

/// @title Setting the policy, and moving a sector to other keys or another operator
abstract contract InsuranceSetup is InsuranceState {
    /// @notice A vote of the stake has changed what new sectors and files are held to.
    event PolicyChanged();
    /// @notice A sector has another operator, or other keys.
    event SectorMoved(uint32 indexed sector, address indexed operator);

    error BadPolicy();
    error NotTimelock();

    /// @notice Sets up a new proxy, in the transaction that creates it.
    function initialize(Policy calldata rules, address timelock) external initializer {
        require(rules.unit >= 64 && rules.unit & (rules.unit - 1) == 0 && rules.delay <= 256 && rules.refresh != 0, BadPolicy());
        require(rules.sizeLimit != 0 && rules.sizeLimit / 4 <= rules.unit && rules.copies != 0, BadPolicy());
        require(rules.window != 0 && rules.window <= rules.period && timelock != address(0), BadPolicy());
        (_policy, _timelock, _sealing, _ticket) = (rules, timelock, new Sealing(), 1);
        _checkCover();
        _sectors.push().standing = Standing.Closed;
        _files.push();
    }

    /// @notice Changes the part of the policy that follows from the size of the network. Sectors keep their
    /// deposits and files their replicas. Only a vote of the stake can call it.
    function setCover(uint96 minValue, uint96 deposit, uint64 ratio, uint32 crowd, uint64 minCapacity) external {
        require(msg.sender == _timelock, NotTimelock());
        (_policy.minValue, _policy.deposit, _policy.ratio) = (minValue, deposit, ratio);
        (_policy.crowd, _policy.minCapacity) = (crowd, minCapacity);
        _checkCover();
        emit PolicyChanged();
    }

    /// @notice Names the operator and the keys that a sector is to have. Nothing changes until they accept.
    function offerSector(uint32 id, address operator, address prover, bytes32 peerKey) external {
        require(msg.sender == _sectors[id].operator, NotYours());
        _offers[id] = Offer(operator, prover, peerKey);
        // A node finds its sectors in this list, also those that it has yet to accept.
        if (operator == msg.sender && prover != _sectors[id].prover) _sectorsOf[operator][prover].push(id);
    }

    /// @notice Takes a sector that was offered. The caller is its new operator or, if that stays, its new prover.
    function acceptSector(uint32 id) external {
        (Sector storage sector, Offer memory offer) = (_sectors[id], _offers[id]);
        bool keepsOperator = offer.operator == sector.operator;
        require(msg.sender == (keepsOperator ? offer.prover : offer.operator), NotYours());
        if (!keepsOperator) _sectorsOf[offer.operator][offer.prover].push(id);
        (sector.operator, sector.prover, sector.peerKey) = (offer.operator, offer.prover, offer.peerKey);
        ++sector.changes;
        delete _offers[id];
        emit SectorMoved(id, offer.operator);
    }

    function _checkCover() private view {
        require(_policy.minValue != 0 && _policy.deposit != 0 && _policy.ratio != 0, BadPolicy());
    }
}

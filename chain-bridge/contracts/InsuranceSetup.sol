// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {DepositRatio} from "./DepositRatio.sol";
import {Refusals} from "./Refusals.sol";
import {Staking} from "./Staking.sol";

/// @title Setting the policy, and taking the deposits that follow from it
abstract contract InsuranceSetup is Refusals {
    /// @dev Theorem 4 asks for the least deposit at about this many sectors, and for more above.
    uint256 private constant CHEAPEST_COUNT = 256;

    /// @notice A vote of the stake has changed what new sectors and files are held to.
    event PolicyChanged();
    /// @notice A sector was registered.
    event SectorRegistered(uint32 indexed sector, address indexed operator);

    error BadPolicy();
    error NotTimelock();
    error BadCapacity(uint64 multipleOf);

    /// @notice Sets up a new proxy, in the transaction that creates it.
    function initialize(Policy calldata rules, address timelock, Staking staking) external initializer {
        require(rules.unit >= 64 && rules.unit & (rules.unit - 1) == 0 && rules.delay <= 1024 && rules.refresh != 0, BadPolicy());
        require(rules.sizeLimit != 0 && rules.sizeLimit / 4 <= rules.unit && rules.copies != 0 && rules.byteRent != 0, BadPolicy());
        require(rules.window != 0 && rules.window <= rules.period && timelock != address(0), BadPolicy());
        (_policy, _timelock, _staking) = (rules, timelock, staking);
        _policy.gasPrice = SafeCast.toUint64(block.basefee);
        _setLoad();
        _sectors.push().standing = Standing.Closed;
        _files.push();
        _disputes.push();
    }

    /// @notice Changes the part of the policy that follows from the expected size of the network. Sectors keep their
    /// deposits and files their replicas. Only a vote of the stake can call it.
    function setCover(uint96 minValue, uint96 deposit, uint64 ratio, uint32 crowd, uint64 minCapacity) external {
        require(msg.sender == _timelock, NotTimelock());
        (_policy.minValue, _policy.deposit, _policy.ratio) = (minValue, deposit, ratio);
        (_policy.crowd, _policy.minCapacity) = (crowd, minCapacity);
        _setLoad();
        emit PolicyChanged();
    }

    /// @notice Registers a sector, with the value sent as its deposit. It takes files once it is sealed.
    // The capacity is checked to be a multiple of the divisor.
    // slither-disable-next-line divide-before-multiply
    function registerSector(bytes32 peerKey, address prover, uint64 capacity) external payable {
        uint64 least = UNITS * _policy.unit;
        require(capacity != 0 && capacity % least == 0 && capacity / least <= 1 << 16, BadCapacity(least));
        uint96 deposit = _deposit() * (capacity / least);
        require(msg.value == deposit, WrongAmount(deposit));
        _sectorsOf[msg.sender][prover].push(uint64(_sectors.length));
        emit SectorRegistered(uint32(_sectors.length), msg.sender);
        SectorRecord storage sector = _sectors.push();
        (sector.operator, sector.deposit, sector.prover, sector.capacity, sector.peerKey) = (msg.sender, deposit, prover, capacity, peerKey);
        ++_sectorChanges;
    }

    /// @dev The deposit for a smallest sector: the one that was set, or what Theorem 4 asks for if the network has grown
    /// beyond that. The count is rounded up to a power of two, so that the amount seldom changes.
    function _deposit() internal view returns (uint96) {
        (uint256 count, uint256 existing) = (CHEAPEST_COUNT, _sectorCount());
        if (existing <= count) return _policy.deposit;
        while (count < existing) count *= 2;
        uint256 needed = _ceiling(DepositRatio.compute(_policy.copies, count, _load) * _load * _policy.minValue, 1e9);
        return needed > _policy.deposit ? SafeCast.toUint96(needed) : _policy.deposit;
    }

    /// @dev The deposit is the ratio times the load times the least value, which gives the load.
    function _setLoad() private {
        require(_policy.minValue != 0 && _policy.ratio != 0, BadPolicy());
        uint256 each = uint256(_policy.minValue) * _policy.ratio;
        _load = SafeCast.toUint32((uint256(_policy.deposit) * 1e9 + each / 2) / each);
        require(_load != 0, BadPolicy());
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {InsuranceState} from "./InsuranceState.sol";

/// @title Sharing rent among sectors by a running total, with no work for each file or sector
abstract contract Rent is InsuranceState {
    /// @dev Shares out the rent of the round that ends. The part of the sectors that have failed goes to the pool.
    // The share is rounded down first, so that the sectors' parts never add up to more than the rent.
    // slither-disable-next-line divide-before-multiply
    function _shareRent() internal {
        uint256 share = _serving == 0 ? 0 : (uint256(_rent) << 64) / _serving;
        _rentPerByte[round + 1] = _rentPerByte[round] + share;
        if (_serving != 0) _rent = 0;
        _pool += uint128((share * _listed) >> 64);
        _listed = 0;
    }

    /// @dev A wallet's account, with its rent up to the current round.
    function _accountOf(address wallet) internal returns (Account storage account) {
        account = _accounts[wallet];
        if (account.mark == round) return account;
        (account.credit, account.listed, account.mark) = (_creditOf(account), 0, round);
    }

    function _addCredit(address wallet, uint256 amount) internal {
        _accounts[wallet].credit += uint128(amount);
    }

    /// @dev Sends money with only the gas stipend, so the receiver can neither re-enter nor hold anything up. If it
    /// refuses, it gets credit.
    // slither-disable-next-line reentrancy-benign
    function _send(address wallet, uint256 amount) internal {
        (bool isPaid, ) = wallet.call{value: amount, gas: 0}("");
        if (!isPaid) _addCredit(wallet, amount);
    }

    /// @dev Makes a sector earn rent for its operator, from the current round on.
    function _startEarning(SectorRecord storage sector) internal {
        Account storage account = _accountOf(sector.operator);
        (account.capacity, _serving) = (account.capacity + sector.capacity, _serving + sector.capacity);
        if (sector.listedIn == round && round != 0) _forfeitRent(sector);
    }

    function _stopEarning(SectorRecord storage sector) internal {
        Account storage account = _accountOf(sector.operator);
        (account.capacity, _serving) = (account.capacity - sector.capacity, _serving - sector.capacity);
        if (sector.listedIn == round && round != 0) (account.listed, _listed) = (account.listed - sector.capacity, _listed - sector.capacity);
    }

    /// @dev Takes the current round's rent from a sector.
    function _forfeitRent(SectorRecord storage sector) internal {
        _accountOf(sector.operator).listed += sector.capacity;
        _listed += sector.capacity;
    }

    function _creditOf(Account storage account) internal view returns (uint128) {
        if (account.mark == round) return account.credit;
        uint256 start = _rentPerByte[account.mark];
        uint256 earned = (_rentPerByte[round] - start) * account.capacity - (_rentPerByte[account.mark + 1] - start) * account.listed;
        return account.credit + uint128(earned >> 64);
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Decisions} from "./Decisions.sol";
import {Extensible} from "./Extensible.sol";

/// @title Insured storage as in the FileInsurer paper: running the tasks that fall due
/// @notice The calls of owners, the views and the setup are in `InsuranceViews`.
contract Insurance is Decisions, Extensible {
    /// @dev A call takes no further step once it has used this much gas. No step takes a tenth of it.
    uint256 private constant CALL_GAS = 8_000_000;
    /// @dev What the gas fund has beyond the cost of this much gas goes to the pool.
    uint256 private constant FUND_GAS = 10_000_000_000;

    /// @notice A round has opened.
    event RoundOpened(uint32 indexed round);
    /// @notice All or a part of a lost file's value has gone to its owner.
    event Compensated(uint64 indexed file, uint256 amount);

    error NothingDue();

    constructor(address views) Extensible(views) {}

    /// @notice Runs a bounded part of the tasks that are due. Anyone may call it, and is credited with the
    /// cost of the gas and a quarter more.
    // Compensation is sent with only the gas stipend, which is too little to change any state.
    // slither-disable-next-line reentrancy-benign,reentrancy-eth,reentrancy-events
    function runDue() external {
        uint256 start = gasleft();
        require(_step(), NothingDue());
        // solhint-disable-next-line no-empty-blocks
        while (start - gasleft() < CALL_GAS && _step()) {}
        _addCredit(msg.sender, _takeGas(((start - gasleft() + BASE_GAS) * 5) / 4));
    }

    /// @dev Does one small piece of work, and returns whether there was any. A round opens only when all else is done.
    function _step() private returns (bool) {
        if (_isDisputeDue()) _decideDispute();
        else if (_checked < _suspects.length) _checkSuspect();
        else if (_canPay()) _pay();
        else if (block.timestamp >= _roundStart + _policy.period && _nextRound() != 0) _openRound();
        else return false;
        return true;
    }

    function _openRound() private {
        _shareRent();
        ++round;
        _roundStart = uint64(block.timestamp);
        if (round >= RESERVED_ROUNDS) _reserved -= _confiscatedIn[round - RESERVED_ROUNDS];
        // The surplus is taken while the files that now end still count, since a loss of theirs may be about to be paid.
        uint128 surplus = _serving == 0 ? 0 : _surplus();
        (Totals memory all, Totals memory ending) = (_insured, _ending[round]);
        all = Totals(all.rent - ending.rent, all.value - ending.value, all.stored - ending.stored);
        _insured = all;
        delete _ending[round];
        uint128 rent = uint128(all.stored) * _policy.byteRent;
        (_rent, _pool, _gasFund) = (_rent + rent + surplus, _pool - surplus, _gasFund + all.rent - rent);
        uint256 most = FUND_GAS * block.basefee;
        if (_gasFund > most) (_pool, _gasFund) = (_pool + _gasFund - uint128(most), uint128(most));
        emit RoundOpened(round);
    }

    /// @dev Pays the oldest claim, or as much of it as the pool holds.
    function _pay() private {
        uint64 id = _claims[_claimsPaid];
        FileRecord storage file = _files[id];
        uint96 amount = file.value - file.paidOut;
        if (amount > _pool) amount = uint96(_pool);
        else ++_claimsPaid;
        (_pool, _owed, file.paidOut) = (_pool - amount, _owed - amount, file.paidOut + amount);
        emit Compensated(id, amount);
        _send(file.owner, amount);
    }
}

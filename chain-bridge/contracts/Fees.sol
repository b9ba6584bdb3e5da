// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {StakingState} from "./StakingState.sol";

/// @title What the end of an epoch pays to its members and takes from them, and repaying gas
abstract contract Fees is StakingState {
    /// @dev A node that is slashed this often loses its seat. That bounds the work of updating a stake.
    uint256 private constant MAX_SLASHES = 16;
    /// @dev Rounding in a slash leaves a few wei of stake that nobody owns. If a node has little more than
    /// that, its operator gets all of its fees, or they would go to nobody.
    uint256 private constant LEAST_SHARING_STAKE = 1 gwei;
    /// @dev At most one part in this many of an epoch's fees is set aside for gas.
    uint256 private constant GAS_PART = 4;
    /// @dev More gas than a handover, a challenge and an epoch change take, as a fixed part and a part for each seat.
    uint256 private constant EPOCH_GAS = 3_000_000;
    uint256 private constant SEAT_GAS = 800_000;
    /// @dev The gas of a transaction that a contract can't measure: its base cost, its data and its proxy. A
    /// contract that calls is not repaid for it, since it can make many calls in one transaction.
    uint256 private constant UNMEASURED_GAS = 40_000;

    /// @notice Stake was burnt for a missed challenge.
    event Slashed(uint32 indexed node, uint256 amount);
    /// @notice A caller got the cost of its gas back.
    event GasRepaid(address indexed caller, uint256 amount);

    /// @dev Shares out the ending epoch's fees by shards. A member gets none if it has missed the challenge, or has
    /// passed and serves no readers. If the challenge was void or its miss is excused, its part is held until it
    /// passes one.
    /// @param passed Bit `i` is set if seat `i` has passed. It is 0 if the challenge was void.
    // Every shard gets the same whole number of wei, and the remainder is carried.
    // slither-disable-next-line divide-before-multiply
    function _payOut(uint256 fees, uint256 passed, uint256 withholding) internal {
        Committee storage served = _committees[_current];
        uint256 left = fees + _carried + gasReserve;
        // The reserve leaves room for the base fee to double.
        uint256 reserve = 2 * block.basefee * (EPOCH_GAS + SEAT_GAS * served.nodes.length);
        if (reserve > left / GAS_PART) reserve = left / GAS_PART;
        left -= reserve;
        uint256 each = left / _shards;
        for (uint256 i = 0; i < served.nodes.length; ++i) {
            NodeRecord storage node = _nodes[served.nodes[i]];
            bool hasPassed = (passed >> i) & 1 == 1;
            bool isForfeited = hasPassed ? (withholding >> i) & 1 == 1 : passed != 0 && node.copying == 0;
            if (passed != 0) _noteVerdict(node, hasPassed);
            if (node.copying != 0) node.copying = hasPassed ? 0 : node.copying - 1;
            if (hasPassed) _setSuspended(served.nodes[i], false);
            if (isForfeited) continue;
            left -= each * served.counts[i];
            _credit(served.nodes[i], each * served.counts[i], hasPassed || _settings.window == 0);
        }
        // No chain has 2^128 wei.
        (_carried, gasReserve) = (uint128(left), uint128(reserve));
    }

    /// @dev Burns a part of all stake on a node that has missed a challenge. Every miss costs the same part,
    /// so a new node has no advantage over an old one. Each stake takes its loss when it is next used.
    function _slash(uint32 number) internal {
        (NodeRecord storage node, Slash[] storage past) = (_nodes[number], _slashes[number]);
        if (past.length == MAX_SLASHES) return;
        past.push(Slash(epoch, node.yield));
        uint256 burnt = node.nextStake / SLASH + _lockedThrough[number][epoch] / SLASH;
        node.nextStake -= node.nextStake / SLASH;
        if (node.misses > 1 || past.length == MAX_SLASHES) {
            node.leaving = true;
            emit Leaving(number);
        }
        _rank(number);
        emit Slashed(number, burnt);
        // The stake is burnt, since paying it to the other nodes would reward them for keeping this one off
        // the network.
        _pay(address(0), burnt);
    }

    /// @dev Repays a caller for `gas` at the block's base fee, as far as the reserve goes. A tip is not
    /// repaid, so no caller gains by raising it. The caller must have made all of its other changes.
    // The gas stipend is too little to change any state.
    // slither-disable-next-line reentrancy-eth,reentrancy-events
    function _repayGas(address caller, uint256 gas) internal {
        uint256 amount = (gas + (caller.code.length == 0 ? UNMEASURED_GAS : 0)) * block.basefee;
        if (amount > gasReserve) amount = gasReserve;
        if (amount == 0) return;
        gasReserve -= uint128(amount);
        // The receiver gets only the gas stipend, so it can't re-enter. If it refuses, the call goes on.
        (bool isPaid, ) = caller.call{value: amount, gas: 0}("");
        if (isPaid) emit GasRepaid(caller, amount);
        else gasReserve += uint128(amount);
    }

    function _noteVerdict(NodeRecord storage node, bool hasPassed) private {
        node.verdict = hasPassed ? 1 : (node.copying == 0 ? 2 : EXCUSED);
        if (node.verdict == 2 && node.misses < 3) ++node.misses;
        else if (hasPassed && node.misses != 0) --node.misses;
    }

    /// @dev Credits a node with an epoch's fees. With `releases`, they and all that was held can be withdrawn.
    function _credit(uint32 number, uint256 fees, bool releases) private {
        NodeRecord storage node = _nodes[number];
        uint256 shared = node.stake < LEAST_SHARING_STAKE ? 0 : fees - (fees * node.commission) / WHOLE;
        if (shared != 0) node.yield += (shared * SCALE) / node.stake;
        if (_yieldAfter[number][epoch] != 0) _yieldAfter[number][epoch] = node.yield;
        (uint128 pot, uint128 commission) = (node.heldPot + uint128(shared), node.heldCommission + uint128(fees - shared));
        if (releases) {
            (node.pot, node.commissionOwed) = (node.pot + pot, node.commissionOwed + commission);
            (pot, commission, node.releasedYield) = (0, 0, node.yield);
        }
        (node.heldPot, node.heldCommission) = (pot, commission);
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {StakingState} from "./StakingState.sol";

/// @title The stake on nodes, and what it earns
/// @notice A change of stake counts from the next epoch. Payments are never pushed: everyone withdraws their
/// own, so a receiver that reverts holds up nobody else.
abstract contract Stakes is StakingState {
    /// Fees that a stake has earned since its last update, times SCALE.
    struct Earnings {
        uint256 released;
        uint256 held;
    }

    /// @dev After this many epochs with no seat, a node's held fees can be forfeited although it has not left.
    uint32 private constant ABANDONED_EPOCHS = 30;

    /// @notice Stake was added to a node.
    event Staked(uint32 indexed node, address indexed staker, uint256 amount);
    /// @notice Stake was taken off a node.
    event Unstaked(uint32 indexed node, address indexed staker, uint256 amount);
    /// @notice Fees or released stake were paid out.
    event Withdrawn(uint32 indexed node, address indexed staker, uint256 amount);
    /// @notice A node's held fees have joined those of the next epoch.
    event Forfeited(uint32 indexed node, uint256 amount);

    error UnknownNode();
    error NodeIsLeaving();
    error NotThatMuchStaked(uint256 staked);
    error NothingToWithdraw();
    error NothingToForfeit();

    /// @notice Takes stake off a node. It earns, and stays in the contract, until its duties are over.
    function unstake(uint32 number, uint128 amount) external {
        _unstake(number, amount);
    }

    /// @notice Pays `to` the caller's fees and released stake, and an operator's commission.
    function withdraw(uint32 number, address payable to) external {
        (NodeRecord storage node, Stake storage own) = _update(number);
        if (node.leaving && _mayForfeit(node)) _forfeit(number);
        uint256 amount = own.free;
        own.free = 0;
        if (msg.sender == node.operator) {
            amount += node.commissionOwed;
            node.commissionOwed = 0;
        }
        require(amount != 0, NothingToWithdraw());
        emit Withdrawn(number, msg.sender, amount);
        _pay(to, amount);
    }

    /// @notice Gives a node's held fees to the next epoch's committee, once the node will pass no challenge
    /// any more. Either it has left, or it now leaves because it has had no seat for 30 epochs and can't get
    /// one. Anyone may call it.
    function forfeit(uint32 number) external {
        NodeRecord storage node = _nodes[number];
        bool isAbandoned = node.seatedIn + ABANDONED_EPOCHS < epoch && (node.suspended || node.nextStake < _settings.minStake);
        require(_mayForfeit(node) && (node.leaving || isAbandoned), NothingToForfeit());
        if (!node.leaving) _leave(number);
        _forfeit(number);
    }

    /// @notice Adds the value sent to a node's stake. Anyone may stake with any node.
    function stake(uint32 number) public payable {
        (NodeRecord storage node, Stake storage own) = _update(number);
        require(!node.leaving, NodeIsLeaving());
        // No chain has 2^128 wei.
        own.next += uint128(msg.value);
        node.nextStake += uint128(msg.value);
        _changed(number, own);
        emit Staked(number, msg.sender, msg.value);
    }

    function _leave(uint32 number) internal {
        _nodes[number].leaving = true;
        _rank(number);
        emit Leaving(number);
    }

    function _unstake(uint32 number, uint128 amount) internal {
        (NodeRecord storage node, Stake storage own) = _update(number);
        require(amount <= own.next, NotThatMuchStaked(own.next));
        own.next -= amount;
        node.nextStake -= amount;
        own.locked += amount;
        _lockedThrough[number][node.seatedIn] += own.lockedThrough == node.seatedIn ? amount : own.locked;
        own.lockedThrough = node.seatedIn;
        _changed(number, own);
        emit Unstaked(number, msg.sender, amount);
    }

    /// @dev Brings the caller's stake up to date.
    function _update(uint32 number) internal returns (NodeRecord storage node, Stake storage own) {
        node = _nodes[number];
        require(node.operator != address(0), UnknownNode());
        (Stake memory current, uint128 earned) = _currentStake(number, msg.sender);
        _stakes[number][msg.sender] = current;
        node.pot -= earned;
        own = _stakes[number][msg.sender];
    }

    /// @dev A stake as it stands now, and the fees that have moved from the node's pot to it since its last
    /// update.
    function _currentStake(uint32 number, address staker) internal view returns (Stake memory own, uint128 earned) {
        own = _stakes[number][staker];
        (NodeRecord storage node, Slash[] storage slashes) = (_nodes[number], _slashes[number]);
        (uint256 releasedYield, Earnings memory earnings) = (node.releasedYield, Earnings(0, 0));
        // A pass releases all that was held before it, so what the stake had is released whole or not at all.
        if (own.yield <= releasedYield) (earned, own.held) = (own.held, 0);
        if (own.changedIn != 0 && (own.changedIn < epoch || own.slashes < slashes.length)) {
            if (own.changedIn < epoch) _accrue(own, earnings, _yieldAfter[number][own.changedIn], releasedYield);
            (own.active, own.changedIn) = (own.next, 0);
        }
        for (; own.slashes < slashes.length; ++own.slashes) {
            Slash storage slash = slashes[own.slashes];
            _accrue(own, earnings, slash.yield, releasedYield);
            own.next -= (own.next + SLASH - 1) / SLASH;
            own.active = own.next;
            if (own.lockedThrough == slash.epoch) own.locked -= (own.locked + SLASH - 1) / SLASH;
        }
        _accrue(own, earnings, node.yield, releasedYield);
        earned += uint128(earnings.released / SCALE);
        own.free += earned;
        own.held += uint128(earnings.held / SCALE);
        // A handover that fails releases the stake too, so that no committee can keep it locked.
        bool isReleased = own.lockedThrough == 0 || own.lockedThrough < settled || own.lockedThrough + 1 < epoch;
        if (isReleased) (own.free, own.locked) = (own.free + own.locked, 0);
    }

    function _forfeit(uint32 number) private {
        NodeRecord storage node = _nodes[number];
        uint128 amount = node.heldPot + node.heldCommission;
        (node.heldPot, node.heldCommission, _carried) = (0, 0, _carried + amount);
        emit Forfeited(number, amount);
    }

    function _changed(uint32 number, Stake storage own) private {
        NodeRecord storage node = _nodes[number];
        if (epoch != 0 && node.seatedIn == epoch) {
            own.changedIn = epoch;
            // A yield is never 0, so this also tells the epoch's end to note the final one.
            _yieldAfter[number][epoch] = node.yield;
        } else {
            own.active = own.next;
        }
        _rank(number);
    }

    /// @dev Whether a node has held fees, and is in neither of the committees that can be seated again.
    function _mayForfeit(NodeRecord storage node) private view returns (bool) {
        return node.heldPot + node.heldCommission != 0 && node.seatedIn < settled;
    }

    /// @dev Adds what a stake earns while the node's yield rises to `yield`.
    function _accrue(Stake memory own, Earnings memory earnings, uint256 yield, uint256 releasedYield) private pure {
        uint256 boundary = releasedYield < own.yield ? own.yield : (releasedYield < yield ? releasedYield : yield);
        earnings.released += own.active * (boundary - own.yield);
        earnings.held += own.active * (yield - boundary);
        own.yield = yield;
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Ranking} from "./Ranking.sol";

/// @title Nodes, the stake on them, and what it earns
/// @notice A change of stake counts from the next epoch. Payments are never pushed: everyone withdraws their
/// own, so a receiver that reverts holds up nobody else.
abstract contract Pools {
    using Ranking for Ranking.Heap;

    struct Node {
        address operator;
        /// The operator's part of the node's fees, in hundredths of a percent. It never changes.
        uint16 commission;
        /// The last epoch in which the node had a seat, or 0. `seat` is that seat.
        uint32 seatedIn;
        uint8 seat;
        bool leaving;
        /// Rises by one for each challenge that the node misses, and falls by one for each that it passes.
        uint8 misses;
        /// The outcome of the node's last challenge: 0 for none, 1 for passed and 2 for failed.
        uint8 verdict;
        /// The ed25519 key of its libp2p identity.
        bytes32 peerKey;
        /// The node's stake in the epoch `seatedIn`.
        uint128 stake;
        /// The node's stake for the next epoch.
        uint128 nextStake;
        /// The node's votes: a price in wei for one stored byte and one epoch, and the bytes that it has room
        /// for.
        uint128 price;
        uint64 capacity;
        /// Fees that were paid to the node and have not been credited to a staker yet.
        uint120 pot;
        /// Commission that the operator has not withdrawn yet.
        uint120 commissionOwed;
        /// Keeps the slot that it shares with `pot` from being zero. Writing to a zero slot would make an
        /// epoch change cost more gas.
        bool registered;
        /// The fees that a wei of stake has earned so far, times SCALE.
        uint256 yield;
        bytes32[4] blsKey;
    }

    struct Position {
        /// The stake that earns in the epoch `changedIn`.
        uint128 active;
        /// The stake that earns in later epochs.
        uint128 next;
        /// Unstaked, and held until the handover after the epoch `lockedThrough` is over.
        uint128 locked;
        /// Fees and released stake, which the staker can withdraw.
        uint128 free;
        uint32 changedIn;
        uint32 lockedThrough;
        /// How many of the node's slashes have been applied to this position.
        uint8 slashes;
        uint256 yield;
    }

    struct Slash {
        uint32 epoch;
        /// The node's yield at that time.
        uint256 yield;
    }

    uint256 private constant SCALE = 1e27;
    uint256 private constant WHOLE = 10_000;
    /// @dev A slash takes one part in this many.
    uint128 private constant SLASH = 10;
    /// @dev A node that is slashed this often loses its seat. That bounds the work of updating a position.
    uint256 private constant MAX_SLASHES = 8;

    /// @notice The least stake that registers a node, or gets it a seat.
    uint256 public immutable MIN_STAKE;

    /// @notice The current epoch, or 0 before the first committee.
    uint32 public epoch;
    /// @notice The last epoch whose committee has taken over its shards.
    uint32 public settled;
    /// @notice The number of the last node. Numbers start at 1.
    uint32 public nodeCount;

    mapping(uint32 number => Node) internal _nodes;
    Ranking.Heap internal _ranking;
    mapping(uint32 number => mapping(address staker => Position)) private _positions;
    /// @dev A node's yield at the end of each epoch in which its stake changed, or 1 until then.
    mapping(uint32 number => mapping(uint32 epoch => uint256 yield)) private _yieldAfter;
    mapping(uint32 number => Slash[]) private _slashes;
    /// @dev Stake that has been taken off a node, and can still be slashed for the node's duties in an epoch.
    mapping(uint32 number => mapping(uint32 epoch => uint128 amount)) private _lockedThrough;

    /// @notice Stake was added to a node.
    event Staked(uint32 indexed node, address indexed staker, uint256 amount);
    /// @notice Stake was taken off a node.
    event Unstaked(uint32 indexed node, address indexed staker, uint256 amount);
    /// @notice Fees or released stake were paid out.
    event Withdrawn(uint32 indexed node, address indexed staker, uint256 amount);
    /// @notice A node will have no more seats.
    event Leaving(uint32 indexed node);
    /// @notice Stake was burnt for missed challenges.
    event Slashed(uint32 indexed node, uint256 amount);

    error StakeTooLow(uint256 minimum);
    error BadCommission();
    error UnknownNode();
    error NotOperator();
    error NodeIsLeaving();
    error NotThatMuchStaked(uint256 staked);
    error NothingToWithdraw();
    error ReceiverRefused();

    constructor(uint256 minStake) {
        MIN_STAKE = minStake;
    }

    /// @notice Takes stake off a node. It earns, and stays in the contract, until its duties are over.
    function unstake(uint32 number, uint128 amount) external {
        _unstake(number, amount);
    }

    /// @notice Gives up all future seats, and unstakes the operator's stake. It can't be undone.
    function retire(uint32 number) external {
        _operated(number).leaving = true;
        _unstake(number, _positions[number][msg.sender].next);
        emit Leaving(number);
    }

    /// @notice Changes a node's votes, which count when the next epoch begins.
    function vote(uint32 number, uint128 price, uint64 capacity) external {
        Node storage node = _operated(number);
        (node.price, node.capacity) = (price, capacity);
    }

    /// @notice Pays `to` the caller's fees and released stake, and an operator's commission.
    function withdraw(uint32 number, address payable to) external {
        (Node storage node, Position storage own) = _update(number);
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

    /// @notice Some nodes after the first `skip`, each with a staker's position as it stands now.
    /// An empty page is the last.
    function nodes(uint32 skip, address staker) external view returns (Node[] memory page, Position[] memory positions) {
        uint256 count = nodeCount > skip ? nodeCount - skip : 0;
        page = new Node[](count < 64 ? count : 64);
        positions = new Position[](page.length);
        for (uint32 i = 0; i < page.length; ++i) {
            uint120 earned;
            page[i] = _nodes[skip + i + 1];
            (positions[i], earned) = _current(skip + i + 1, staker);
            page[i].pot -= earned;
        }
    }

    /// @notice Adds the value sent to a node's stake. Anyone may stake with any node.
    function stake(uint32 number) public payable {
        (Node storage node, Position storage own) = _update(number);
        require(!node.leaving, NodeIsLeaving());
        // No chain has 2^128 wei.
        own.next += uint128(msg.value);
        node.nextStake += uint128(msg.value);
        _changed(number, own);
        emit Staked(number, msg.sender, msg.value);
    }

    function _add(bytes32 peerKey, bytes32[4] calldata blsKey, uint16 commission) internal returns (uint32 number) {
        require(msg.value >= MIN_STAKE, StakeTooLow(MIN_STAKE));
        require(commission <= WHOLE, BadCommission());
        number = ++nodeCount;
        Node storage node = _nodes[number];
        (node.operator, node.commission, node.peerKey, node.blsKey) = (msg.sender, commission, peerKey, blsKey);
        (node.registered, node.yield) = (true, 1);
        stake(number);
    }

    /// @dev Credits a seated node with its fees for the epoch that is ending.
    function _credit(uint32 number, uint256 fees) internal {
        Node storage node = _nodes[number];
        uint256 shared = node.stake == 0 ? 0 : fees - (fees * node.commission) / WHOLE;
        if (shared != 0) node.yield += (shared * SCALE) / node.stake;
        node.pot += uint120(shared);
        node.commissionOwed += uint120(fees - shared);
        if (_yieldAfter[number][epoch] != 0) _yieldAfter[number][epoch] = node.yield;
    }

    /// @dev Burns a part of all stake on a seated node that has missed a challenge before, at most once in an
    /// epoch. The third miss costs the seat too. Each position takes its loss when it is next used.
    function _slash(uint32 number) internal returns (bool done) {
        Node storage node = _nodes[number];
        if (node.misses == 0) return false;
        Slash[] storage past = _slashes[number];
        if (past.length == MAX_SLASHES || (past.length != 0 && past[past.length - 1].epoch == epoch)) return false;
        past.push(Slash(epoch, node.yield));
        uint256 burnt = node.nextStake / SLASH + _lockedThrough[number][epoch] / SLASH;
        node.nextStake -= node.nextStake / SLASH;
        if (node.misses > 1 || past.length == MAX_SLASHES) {
            node.leaving = true;
            emit Leaving(number);
        }
        _ranking.set(number, node.leaving ? 0 : node.nextStake);
        emit Slashed(number, burnt);
        // The stake is burnt, since paying it to the other nodes would reward them for keeping this one off
        // the network.
        _pay(address(0), burnt);
        return true;
    }

    function _pay(address to, uint256 amount) private {
        // solhint-disable-next-line avoid-low-level-calls
        (bool taken, ) = to.call{value: amount}("");
        require(taken, ReceiverRefused());
    }

    function _unstake(uint32 number, uint128 amount) private {
        (Node storage node, Position storage own) = _update(number);
        require(amount <= own.next, NotThatMuchStaked(own.next));
        own.next -= amount;
        node.nextStake -= amount;
        own.locked += amount;
        _lockedThrough[number][node.seatedIn] += own.lockedThrough == node.seatedIn ? amount : own.locked;
        own.lockedThrough = node.seatedIn;
        _changed(number, own);
        emit Unstaked(number, msg.sender, amount);
    }

    function _changed(uint32 number, Position storage own) private {
        Node storage node = _nodes[number];
        if (epoch != 0 && node.seatedIn == epoch) {
            own.changedIn = epoch;
            _yieldAfter[number][epoch] = 1;
        } else {
            own.active = own.next;
        }
        _ranking.set(number, node.leaving ? 0 : node.nextStake);
    }

    /// @dev Brings the caller's position up to date.
    function _update(uint32 number) private returns (Node storage node, Position storage own) {
        node = _nodes[number];
        require(node.registered, UnknownNode());
        (Position memory current, uint120 earned) = _current(number, msg.sender);
        _positions[number][msg.sender] = current;
        node.pot -= earned;
        own = _positions[number][msg.sender];
    }

    function _current(uint32 number, address staker) private view returns (Position memory own, uint120 earned) {
        own = _positions[number][staker];
        uint256 scaled = 0;
        Slash[] storage slashes = _slashes[number];
        if (own.changedIn != 0 && (own.changedIn < epoch || own.slashes < slashes.length)) {
            uint256 then = own.changedIn < epoch ? _yieldAfter[number][own.changedIn] : own.yield;
            scaled = own.active * (then - own.yield);
            (own.active, own.changedIn, own.yield) = (own.next, 0, then);
        }
        for (; own.slashes < slashes.length; ++own.slashes) {
            Slash storage slash = slashes[own.slashes];
            scaled += own.active * (slash.yield - own.yield);
            own.next -= (own.next + SLASH - 1) / SLASH;
            (own.active, own.yield) = (own.next, slash.yield);
            if (own.lockedThrough == slash.epoch) own.locked -= (own.locked + SLASH - 1) / SLASH;
        }
        earned = uint120((scaled + own.active * (_nodes[number].yield - own.yield)) / SCALE);
        own.yield = _nodes[number].yield;
        own.free += earned;
        if (own.lockedThrough == 0 || own.lockedThrough < settled) (own.free, own.locked) = (own.free + own.locked, 0);
    }

    function _operated(uint32 number) private view returns (Node storage node) {
        node = _nodes[number];
        require(node.operator == msg.sender, NotOperator());
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Keys} from "./Keys.sol";
import {Operators} from "./Operators.sol";

/// @title The extension of `Staking`: nodes and their stake, the settings, and the views of both
contract Pools is Operators {
    /// A node in the form that version 1 gave it. `NodeRecord` explains the fields.
    // solhint-disable-next-line gas-struct-packing
    struct Node {
        address operator;
        uint16 commission;
        uint32 seatedIn;
        uint8 seat;
        bool leaving;
        uint8 misses;
        uint8 verdict;
        bytes32 peerKey;
        uint128 stake;
        uint128 nextStake;
        uint128 price;
        uint64 capacity;
        uint120 pot;
        uint120 commissionOwed;
        bool registered;
        uint256 yield;
        bytes32[4] blsKey;
    }

    /// A stake in the form that version 1 gave it. `Stake` explains the fields.
    struct Position {
        uint128 active;
        uint128 next;
        uint128 locked;
        uint128 free;
        uint32 changedIn;
        uint32 lockedThrough;
        uint8 slashes;
        uint256 yield;
    }

    /// What `Node` and `Position` have no room for.
    struct NodeDetails {
        uint128 writeFee;
        /// All fees that are held until the node passes a challenge, and the staker's part of them.
        uint128 held;
        uint128 heldForStaker;
        /// The identity that the node has from the next epoch on, or 0 if that does not change.
        bytes32 nextPeerKey;
        address nextOperator;
        bool suspended;
    }

    struct Member {
        bytes32 peerKey;
        uint256 stake;
        bytes32[4] blsKey;
        uint256 verdict;
    }

    struct CommitteeView {
        Member[] members;
        bytes owners;
    }

    uint256 private constant PAGE = 64;

    /// @notice The settings change when the next epoch begins.
    event Configured(Settings settings);

    error BadParameters();
    error BadRound();
    error NotTimelock();

    /// @notice Sets up a new proxy, in the transaction that creates it.
    function initialize(address founder, address timelock, uint16 shards, Settings calldata first) external initializer {
        require(shards >= 4 && shards <= 4096 && founder != address(0) && timelock != address(0), BadParameters());
        (_founder, _timelock, _shards) = (founder, timelock, shards);
        _setNextSettings(first);
        _settings = first;
    }

    /// @notice Names the `Floe` and `Challenges` contracts, once. They are deployed later, since they need this
    /// one's address.
    function bind(address floe, address challenges) external {
        require(msg.sender == _founder, NotFounder());
        require(_floe == address(0), AlreadyStarted());
        require(floe != address(0) && challenges != address(0), BadParameters());
        (_floe, _challenges) = (floe, challenges);
    }

    /// @notice Changes the settings from the next epoch on. Only a vote of the stake can call it.
    function configure(Settings calldata next) external {
        require(msg.sender == _timelock, NotTimelock());
        _setNextSettings(next);
    }

    /// @notice Fees that were forfeited, or did not divide among the shards. They join those of the next epoch.
    function carried() external view returns (uint256) {
        return _carried;
    }

    /// @notice Bit `i` is set if seat `i` may still be copying shards, so that a miss in this epoch is excused.
    function copying() external view returns (uint256 excused) {
        uint32[] storage seated = _committees[_current].nodes;
        for (uint256 i = 0; i < seated.length; ++i) {
            if (_nodes[seated[i]].copying != 0) excused |= 1 << i;
        }
    }

    /// @notice The settings of the next epoch.
    function nextSettings() external view returns (Settings memory) {
        return _nextSettings;
    }

    /// @notice The operator of each seat, and the stake that the seat has in this epoch.
    function electorate() external view returns (address[] memory operators, uint256[] memory stakes) {
        uint32[] storage seated = _committees[_current].nodes;
        (operators, stakes) = (new address[](seated.length), new uint256[](seated.length));
        for (uint256 i = 0; i < operators.length; ++i) (operators[i], stakes[i]) = (_nodes[seated[i]].operator, _nodes[seated[i]].stake);
    }

    /// @notice The current committee and, during a handover, the one that hands over. Otherwise `before` is
    /// empty. Both have the keys that their nodes use now.
    function committees() external view returns (uint32 current, CommitteeView memory seated, CommitteeView memory before) {
        if (settled != epoch) before = _view(_committees[1 - _current]);
        return (epoch, _view(_committees[_current]), before);
    }

    /// @notice Like `nodes`, with the details that version 1 lacks.
    function nodesWithDetails(
        uint32 skip,
        address staker
    ) external view returns (Node[] memory page, Position[] memory positions, NodeDetails[] memory details) {
        (page, positions) = nodes(skip, staker);
        details = new NodeDetails[](page.length);
        for (uint32 i = 0; i < page.length; ++i) {
            (NodeRecord storage node, NodeDetails memory shown) = (_nodes[skip + i + 1], details[i]);
            (shown.writeFee, shown.nextOperator, shown.suspended) = (node.writeFee, node.nextOperator, node.suspended);
            // The view has only the next identity.
            // slither-disable-next-line unused-return
            if (node.rotatesIn > epoch) (shown.nextPeerKey, ) = Keys.loadPair(node.nextKeys);
            shown.held = node.heldPot + node.heldCommission;
            // A stake goes on counting its part of fees that have been forfeited.
            if (shown.held == 0) continue;
            (Stake memory own, ) = _currentStake(skip + i + 1, staker);
            shown.heldForStaker = own.held + (staker == node.operator ? node.heldCommission : 0);
        }
    }

    // These were constants in version 1, and keep their names.
    /* solhint-disable func-name-mixedcase */

    /// @notice The `Floe` contract. Every signed message names this address.
    function FLOE() external view returns (address) {
        return _floe;
    }

    /// @notice The wallet that chooses when the first committee is seated.
    function FOUNDER() external view returns (address) {
        return _founder;
    }

    /// @notice The time from one epoch's end to the next.
    function EPOCH_SECONDS() external view returns (uint64) {
        return _settings.epochSeconds;
    }

    /// @notice The least stake that registers a node, or gets it a seat.
    function MIN_STAKE() external view returns (uint256) {
        return _settings.minStake;
    }

    /* solhint-enable func-name-mixedcase */

    /// @notice Some nodes after the first `skip`, each with a staker's position as it stands now.
    /// An empty page is the last.
    function nodes(uint32 skip, address staker) public view returns (Node[] memory page, Position[] memory positions) {
        uint256 count = nodeCount > skip ? nodeCount - skip : 0;
        page = new Node[](count < PAGE ? count : PAGE);
        positions = new Position[](page.length);
        for (uint32 i = 0; i < page.length; ++i) {
            (Stake memory own, uint128 earned) = _currentStake(skip + i + 1, staker);
            positions[i] = Position(own.active, own.next, own.locked, own.free, own.changedIn, own.lockedThrough, own.slashes, own.yield);
            _show(page[i], _nodes[skip + i + 1]);
            page[i].pot -= uint120(earned);
        }
    }

    function _setNextSettings(Settings calldata next) private {
        require(next.minStake != 0 && next.epochSeconds != 0, BadParameters());
        require(next.window <= next.epochSeconds / 8 && next.window <= 1000 && next.sample != 0 && next.sample <= 4096, BadRound());
        _nextSettings = next;
        emit Configured(next);
    }

    function _show(Node memory shown, NodeRecord storage node) private view {
        (shown.operator, shown.commission, shown.seatedIn, shown.seat) = (node.operator, node.commission, node.seatedIn, node.seat);
        (shown.leaving, shown.misses, shown.verdict, shown.registered) = (node.leaving, node.misses, node.verdict % EXCUSED, true);
        (shown.stake, shown.nextStake, shown.price, shown.capacity) = (node.stake, node.nextStake, node.price, node.capacity);
        (shown.pot, shown.commissionOwed, shown.yield) = (uint120(node.pot), uint120(node.commissionOwed), node.yield);
        (shown.peerKey, shown.blsKey) = Keys.loadPair(_keysOf(node));
    }

    function _view(Committee storage seated) private view returns (CommitteeView memory shown) {
        shown = CommitteeView(new Member[](seated.nodes.length), seated.owners);
        for (uint256 i = 0; i < shown.members.length; ++i) {
            (NodeRecord storage node, Member memory member) = (_nodes[seated.nodes[i]], shown.members[i]);
            (member.peerKey, member.blsKey) = Keys.loadPair(_keysOf(node));
            (member.stake, member.verdict) = (node.stake, node.verdict % EXCUSED);
        }
    }
}

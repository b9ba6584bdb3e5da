// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Bls} from "./Bls.sol";
import {Keys} from "./Keys.sol";
import {Stakes} from "./Stakes.sol";

/// @title What operators do with their nodes: register them, vote, change their keys and leave
abstract contract Operators is Stakes {
    /// @notice A node was registered.
    event NodeRegistered(uint32 indexed node, address indexed operator);
    /// @notice A node has other keys from this epoch on.
    event KeysRotated(uint32 indexed node, uint32 indexed epoch);
    /// @notice Another wallet has become a node's operator.
    event OperatorChanged(uint32 indexed node, address indexed operator);

    error StakeTooLow(uint256 minimum);
    error BadCommission();
    error KeyTaken(uint32 node);
    error BadProofOfPossession();
    error NotOperator();
    error NotSuspended();
    error AlreadyStaker();

    /// @notice Registers a node with the value sent as its stake. Its vote on the write fee is the going one.
    /// @param proof The BLS key's signature over the operator and both keys. Without it, a key made
    /// from other nodes' keys could sign for them.
    function registerNode(
        bytes32 peerKey,
        bytes32[4] calldata blsKey,
        bytes32[8] calldata proof,
        uint16 commission,
        uint128 priceVote,
        uint64 capacityVote
    ) external payable {
        uint32 number = ++nodeCount;
        NodeRecord storage node = _nodes[number];
        node.keys = _claimKeys(number, peerKey, blsKey, proof);
        require(msg.value >= _settings.minStake, StakeTooLow(_settings.minStake));
        require(commission <= WHOLE, BadCommission());
        (node.operator, node.commission, node.yield, node.releasedYield) = (msg.sender, commission, 1, 1);
        (node.price, node.writeFee, node.capacity) = (priceVote, writeFee, capacityVote);
        emit NodeRegistered(number, msg.sender);
        stake(number);
    }

    /// @notice Replaces a node's keys when the next epoch begins, with a proof as for `registerNode`.
    function rotateKeys(uint32 number, bytes32 peerKey, bytes32[4] calldata blsKey, bytes32[8] calldata proof) external {
        NodeRecord storage node = _operated(number);
        node.keys = _keysOf(node);
        node.nextKeys = _claimKeys(number, peerKey, blsKey, proof);
        node.rotatesIn = epoch + 1;
        // A node that is not seated now can only get a seat in a committee whose keys are stored anyway.
        if (node.seatedIn == epoch) _lastRotation = epoch + 1;
        emit KeysRotated(number, epoch + 1);
    }

    /// @notice Names the wallet that may take over as a node's operator. The zero address takes that back.
    function offerOperator(uint32 number, address successor) external {
        _operated(number).nextOperator = successor;
    }

    /// @notice Makes the caller a node's operator, with the old operator's stake and earnings on the node.
    /// The caller must have none of its own there, since two stakes can't be joined.
    function acceptOperator(uint32 number) external {
        (NodeRecord storage node, Stake storage own) = _update(number);
        require(msg.sender == node.nextOperator, NotOperator());
        require(own.active | own.next | own.locked | own.free | own.held == 0 && msg.sender != node.operator, AlreadyStaker());
        _stakes[number][msg.sender] = _stakes[number][node.operator];
        delete _stakes[number][node.operator];
        (node.operator, node.nextOperator) = (msg.sender, address(0));
        emit OperatorChanged(number, msg.sender);
    }

    /// @notice Gives up all future seats, and unstakes the operator's stake. It can't be undone.
    function retire(uint32 number) external {
        _operated(number);
        (, Stake storage own) = _update(number);
        _unstake(number, own.next);
        _leave(number);
    }

    /// @notice Changes a node's votes, which count when the next epoch begins. It also ends a suspension, for
    /// a node whose program is too old to do that by itself.
    function vote(uint32 number, uint128 priceVote, uint64 capacityVote) external {
        NodeRecord storage node = _operated(number);
        (node.price, node.capacity) = (priceVote, capacityVote);
        _setSuspended(number, false);
    }

    /// @notice Changes a node's vote on the write fee, which counts when the next epoch begins.
    function voteWriteFee(uint32 number, uint128 fee) external {
        _operated(number).writeFee = fee;
    }

    /// @notice Ends a suspension, on the node's signed statement that it runs. Anyone may relay it.
    function resume(uint32 number, bytes32[8] calldata signature) external {
        require(_nodes[number].suspended, NotSuspended());
        // Only the BLS key signs.
        // slither-disable-next-line unused-return
        (, bytes32[4] memory key) = Keys.loadPair(_keysOf(_nodes[number]));
        require(Bls.verify(Bls.negate(key), _message("floe/present/1", epoch, ""), signature), BadSignature());
        _setSuspended(number, false);
    }

    /// @dev Checks that the caller may use a pair of keys, stores them, and returns where they are.
    function _claimKeys(uint32 number, bytes32 peerKey, bytes32[4] calldata blsKey, bytes32[8] calldata proof) private returns (address) {
        bytes32 keyHash = keccak256(abi.encode(blsKey));
        require(nodeWithKey[keyHash] == 0, KeyTaken(nodeWithKey[keyHash]));
        bytes memory message = _message("floe/possession/1", 0, abi.encodePacked(msg.sender, peerKey, blsKey));
        require(Bls.verify(Bls.negate(blsKey), message, proof), BadProofOfPossession());
        nodeWithKey[keyHash] = number;
        return Keys.storePair(peerKey, blsKey);
    }

    function _operated(uint32 number) private view returns (NodeRecord storage node) {
        node = _nodes[number];
        require(node.operator == msg.sender, NotOperator());
    }
}

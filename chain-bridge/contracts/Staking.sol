// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Bls} from "./Bls.sol";

/// @title Nodes, their stake, the committee and its epochs
contract Staking {
    struct Node {
        address operator;
        /// The ed25519 key of its libp2p identity.
        bytes32 peerKey;
        uint256 stake;
        bytes32[4] blsKey;
    }

    struct Seat {
        uint32 node;
        uint16 shards;
    }

    /// @notice The most nodes in a committee. It bounds every loop here, and fits a seat in a byte.
    uint256 public constant MAX_SEATS = 200;

    /// @notice The contract whose address signed messages name.
    address public immutable FLOE;
    /// @notice Who chooses the moment at which the first committee is seated.
    address public immutable FOUNDER;
    /// @notice The number of shards.
    uint16 public immutable SHARDS;
    /// @notice The shortest time that an epoch lasts.
    uint64 public immutable EPOCH_SECONDS;
    /// @notice The least stake that registers a node.
    uint256 public immutable MIN_STAKE;

    /// @notice The current epoch, or 0 before the first committee.
    uint32 public epoch;
    /// @notice When the current epoch may be ended.
    uint64 public epochEnd;
    /// @notice The number of the node with a BLS key, by the key's hash. Numbers start at 1.
    mapping(bytes32 keyHash => uint32 node) public nodeWithKey;
    /// @notice What each staker has put on each node.
    mapping(uint32 node => mapping(address staker => uint256 amount)) public staked;

    uint32 private _nodeCount;
    mapping(uint32 node => Node) private _nodes;
    /// @dev The nodes with the most stake.
    uint32[] private _candidates;
    Seat[] private _seats;
    /// @dev For each shard, the index of its seat.
    bytes private _owners;
    /// @dev The inverse of the sum of the committee's keys. Most nodes sign most certificates, so
    /// adding the absent keys to this is cheaper than adding up the others.
    bytes32[4] private _negatedKeys;

    /// @notice A node was registered.
    event NodeRegistered(uint32 indexed node, address indexed operator);
    /// @notice Stake was added to a node.
    event Staked(uint32 indexed node, address indexed staker, uint256 amount);
    /// @notice An epoch began.
    event EpochStarted(uint32 indexed epoch);

    error BadParameters();
    error StakeTooLow(uint256 minimum);
    error KeyTaken(uint32 node);
    error BadProofOfPossession();
    error UnknownNode();
    error NotFounder();
    error AlreadyStarted();
    error NoNodes();
    error EpochNotDue();
    error BadSignerBitmap();
    error TooFewShards(uint256 signed, uint256 needed);
    error BadSignature();

    constructor(address founder, uint16 shards, uint64 epochSeconds, uint256 minStake) {
        require(shards >= 4 && shards <= 4096 && minStake != 0, BadParameters());
        require(epochSeconds != 0 && epochSeconds <= type(uint32).max, BadParameters());
        FLOE = msg.sender;
        FOUNDER = founder;
        SHARDS = shards;
        EPOCH_SECONDS = epochSeconds;
        MIN_STAKE = minStake;
    }

    /// @notice Registers a node with the value sent as its stake.
    /// @param proof The BLS key's signature over the operator and both keys. Without it, a key made
    /// from other nodes' keys could sign for them.
    function registerNode(bytes32 peerKey, bytes32[4] calldata blsKey, bytes32[8] calldata proof) external payable {
        require(msg.value >= MIN_STAKE, StakeTooLow(MIN_STAKE));
        bytes32 keyHash = keccak256(abi.encode(blsKey));
        require(nodeWithKey[keyHash] == 0, KeyTaken(nodeWithKey[keyHash]));
        bytes memory message = _message("floe/possession/1", 0, abi.encodePacked(msg.sender, peerKey, blsKey));
        require(Bls.verify(Bls.negate(blsKey), message, proof), BadProofOfPossession());

        uint32 node = ++_nodeCount;
        nodeWithKey[keyHash] = node;
        _nodes[node] = Node({operator: msg.sender, peerKey: peerKey, stake: 0, blsKey: blsKey});
        emit NodeRegistered(node, msg.sender);
        stake(node);
    }

    /// @notice Seats the first committee and begins epoch 1.
    function start() external {
        require(msg.sender == FOUNDER, NotFounder());
        require(epoch == 0, AlreadyStarted());
        require(_candidates.length != 0, NoNodes());
        uint16[] memory shards = _apportion();
        bytes memory owners;
        bytes32[4] memory keys;
        for (uint256 i = 0; i < shards.length; ++i) {
            if (shards[i] == 0) continue;
            bytes memory run = new bytes(shards[i]);
            bytes1 seat = bytes1(uint8(_seats.length));
            for (uint256 j = 0; j < run.length; ++j) run[j] = seat;
            owners = bytes.concat(owners, run);
            keys = Bls.add(keys, _nodes[_candidates[i]].blsKey);
            _seats.push(Seat({node: _candidates[i], shards: shards[i]}));
        }
        _owners = owners;
        _negatedKeys = Bls.negate(keys);
        _beginEpoch();
    }

    /// @notice Ends epoch `current` once its time is up. Anyone may call it. The committee stays.
    function advanceEpoch(uint32 current) external {
        require(current != 0 && current == epoch && block.timestamp >= epochEnd, EpochNotDue());
        _beginEpoch();
    }

    /// @notice The committee: its nodes, and for each shard the index of its owner among them.
    function committee() external view returns (uint32 current, Node[] memory members, bytes memory owners) {
        members = new Node[](_seats.length);
        for (uint256 i = 0; i < members.length; ++i) members[i] = _nodes[_seats[i].node];
        return (epoch, members, _owners);
    }

    /// @notice Reverts unless members with `needed` shards signed `body` for `purpose` in this epoch.
    /// @param signers Bit `i % 8` of byte `i / 8` is set if member `i` signed.
    function checkSigned(
        bytes32 purpose,
        bytes calldata body,
        uint256 needed,
        bytes calldata signers,
        bytes32[8] calldata signature
    ) external view {
        uint256 seats = _seats.length;
        require(seats != 0 && signers.length == (seats + 7) / 8, BadSignerBitmap());
        require(seats % 8 == 0 || uint8(signers[seats / 8]) >> (seats % 8) == 0, BadSignerBitmap());
        uint256 signed = SHARDS;
        bytes32[4] memory negatedKey = _negatedKeys;
        for (uint256 i = 0; i < seats; ++i) {
            if ((uint8(signers[i / 8]) >> (i % 8)) & 1 == 1) continue;
            Seat memory absent = _seats[i];
            signed -= absent.shards;
            negatedKey = Bls.add(negatedKey, _nodes[absent.node].blsKey);
        }
        require(signed >= needed, TooFewShards(signed, needed));
        require(Bls.verify(negatedKey, _message(purpose, epoch, body), signature), BadSignature());
    }

    /// @notice Adds the value sent to a node's stake. Anyone may stake with any node.
    function stake(uint32 node) public payable {
        require(node != 0 && node <= _nodeCount, UnknownNode());
        staked[node][msg.sender] += msg.value;
        _nodes[node].stake += msg.value;
        _nominate(node);
        emit Staked(node, msg.sender, msg.value);
    }

    /// @dev Makes `node` a candidate if there is room, or if it has more stake than one of them.
    function _nominate(uint32 node) private {
        uint256 weakest = 0;
        for (uint256 i = 0; i < _candidates.length; ++i) {
            if (_candidates[i] == node) return;
            if (_nodes[_candidates[i]].stake < _nodes[_candidates[weakest]].stake) weakest = i;
        }
        if (_candidates.length < MAX_SEATS) _candidates.push(node);
        else if (_nodes[node].stake > _nodes[_candidates[weakest]].stake) _candidates[weakest] = node;
    }

    function _beginEpoch() private {
        epochEnd = uint64(block.timestamp) + EPOCH_SECONDS;
        emit EpochStarted(++epoch);
    }

    /// @dev Each candidate's shards in proportion to stake, by the largest remainder method.
    function _apportion() private view returns (uint16[] memory shards) {
        uint256 count = _candidates.length;
        shards = new uint16[](count);
        uint256[] memory rest = new uint256[](count);
        uint256 total = 0;
        for (uint256 i = 0; i < count; ++i) {
            rest[i] = _nodes[_candidates[i]].stake;
            total += rest[i];
        }
        uint256 left = SHARDS;
        for (uint256 i = 0; i < count; ++i) {
            shards[i] = uint16((rest[i] * SHARDS) / total);
            rest[i] = (rest[i] * SHARDS) % total;
            left -= shards[i];
        }
        for (; left != 0; --left) {
            uint256 largest = 0;
            for (uint256 i = 1; i < count; ++i) if (rest[i] > rest[largest]) largest = i;
            ++shards[largest];
            rest[largest] = 0;
        }
    }

    /// @dev Every signed message names its purpose, the chain, the contract and the epoch.
    function _message(bytes32 purpose, uint32 inEpoch, bytes memory body) private view returns (bytes memory) {
        return abi.encodePacked(purpose, uint64(block.chainid), FLOE, inEpoch, body);
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Bls} from "./Bls.sol";
import {MaxHeap} from "./MaxHeap.sol";
import {Pools} from "./Pools.sol";
import {Ranking} from "./Ranking.sol";
import {Seating} from "./Seating.sol";

/// @title The committee, its epochs, and the handover from one committee to the next
contract Staking is Pools {
    using MaxHeap for MaxHeap.Heap;
    using Ranking for Ranking.Heap;

    struct Committee {
        /// For each seat, its node and the number of its shards.
        uint32[] nodes;
        uint16[] counts;
        /// For each shard, its seat.
        bytes owners;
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

    /// @notice The most nodes in a committee. It bounds every loop here, and fits a seat in a byte.
    uint256 public constant MAX_SEATS = 150;
    /// @dev The most nodes that one transaction slashes.
    uint256 private constant SLASHES_AT_ONCE = 8;

    /// @notice The `Floe` contract. Every signed message names this address.
    address public immutable FLOE;
    /// @notice The wallet that chooses when the first committee is seated.
    address public immutable FOUNDER;
    /// @notice The number of shards.
    uint16 public immutable SHARDS;
    /// @notice The time from one epoch's end to the next.
    uint64 public immutable EPOCH_SECONDS;

    /// @notice When the current epoch's time is up.
    uint64 public epochEnd;
    /// @notice When the current epoch began.
    uint64 public epochStart;
    /// @notice When the last handover ended.
    uint64 public settledAt;
    /// @notice Wei for one stored byte and one epoch, which two thirds of the stake accept.
    uint128 public price;
    /// @notice The stored bytes, over all shards, for which two thirds of the stake have room.
    uint128 public capacity;
    /// @notice Bit `i` is set if seat `i` has signalled in this epoch that it has its shards.
    uint256 public ready;
    /// @notice A hash that identifies this epoch's start and committee. It changes if a reorganisation
    /// replaces them.
    bytes32 public seating;
    /// @notice Fees that were forfeited, or did not divide among the shards. They join those of the next epoch.
    uint256 public carried;
    /// @notice The number of the node with a BLS key, by the key's hash.
    mapping(bytes32 keyHash => uint32 node) public nodeWithKey;

    /// @dev The committees of the current and the previous epoch, indexed by the epoch's lowest bit.
    Committee[2] private _committees;
    /// @dev The inverse of the sum of the committee's keys. Most nodes sign most certificates, so
    /// adding the absent keys to this is cheaper than adding up the others.
    bytes32[4] private _negatedKeys;
    uint256 private _readyShards;

    /// @notice A node was registered.
    event NodeRegistered(uint32 indexed node, address indexed operator);
    /// @notice An epoch began. Writes go to its committee from here on.
    event EpochStarted(uint32 indexed epoch);
    /// @notice An epoch's committee has taken over. Reads go to it too, and old owners may drop data.
    event Settled(uint32 indexed epoch);

    error BadParameters();
    error KeyTaken(uint32 node);
    error BadProofOfPossession();
    error NotFounder();
    error NotFloe();
    error AlreadyStarted();
    error NoNodes();
    error EpochNotDue();
    error HandoverUnderWay();
    error SignalNotDue();
    error BadSignerBitmap();
    error TooFewShards(uint256 signed, uint256 needed);
    error BadSignature();

    constructor(address founder, uint16 shards, uint64 epochSeconds, uint256 minStake) Pools(minStake) {
        require(shards >= 4 && shards <= 4096 && minStake != 0, BadParameters());
        require(epochSeconds != 0 && epochSeconds <= type(uint32).max, BadParameters());
        FLOE = msg.sender;
        FOUNDER = founder;
        SHARDS = shards;
        EPOCH_SECONDS = epochSeconds;
    }

    /// @notice Registers a node with the value sent as its stake.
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
        bytes32 keyHash = keccak256(abi.encode(blsKey));
        require(nodeWithKey[keyHash] == 0, KeyTaken(nodeWithKey[keyHash]));
        bytes memory message = _message("floe/possession/1", 0, abi.encodePacked(msg.sender, peerKey, blsKey));
        require(Bls.verify(Bls.negate(blsKey), message, proof), BadProofOfPossession());

        uint32 number = _add(peerKey, blsKey, commission);
        nodeWithKey[keyHash] = number;
        (_nodes[number].price, _nodes[number].capacity) = (priceVote, capacityVote);
        emit NodeRegistered(number, msg.sender);
    }

    /// @notice Seats the first committee and begins epoch 1.
    function start() external {
        require(msg.sender == FOUNDER, NotFounder());
        require(epoch == 0, AlreadyStarted());
        _beginEpoch();
    }

    /// @notice Slashes some of the members who have missed the challenge again, and returns whether there
    /// were any. Epoch `current` must be due to end.
    /// @param passed Bit `i` is set if seat `i` has passed. It is 0 if the round was void.
    function punish(uint32 current, uint256 passed) external returns (bool any) {
        require(msg.sender == FLOE, NotFloe());
        require(current != 0 && current == epoch && block.timestamp >= epochEnd, EpochNotDue());
        require(block.timestamp >= due(), HandoverUnderWay());
        uint32[] storage seated = _committees[epoch & 1].nodes;
        uint256 count = 0;
        for (uint256 i = 0; passed != 0 && i < seated.length && count < SLASHES_AT_ONCE; ++i) {
            if ((passed >> i) & 1 == 0 && _slash(seated[i])) ++count;
        }
        return count != 0;
    }

    /// @notice Ends the epoch, once `punish` has nothing left to do. The value sent is its fees, which
    /// go by shards to the members who have not missed its challenge.
    function advance(uint256 passed) external payable {
        require(msg.sender == FLOE, NotFloe());
        Committee storage served = _committees[epoch & 1];
        uint256 left = msg.value + carried;
        uint256 each = left / SHARDS;
        for (uint256 i = 0; i < served.nodes.length; ++i) {
            bool missed = passed != 0 && (passed >> i) & 1 == 0;
            uint256 fees = missed ? 0 : each * served.counts[i];
            left -= fees;
            _credit(served.nodes[i], fees);
            if (passed == 0) continue;
            Node storage node = _nodes[served.nodes[i]];
            node.verdict = missed ? 2 : 1;
            if (missed && node.misses < 3) ++node.misses;
            else if (!missed && node.misses != 0) --node.misses;
        }
        carried = left;
        _beginEpoch();
    }

    /// @notice Records a member's signed statement that it has all older blobs for its shards. Anyone may
    /// relay it. The handover ends once a quorum has signalled.
    function signalReady(uint32 current, uint8 seat, bytes32[8] calldata signature) external {
        require(current == epoch && settled != epoch && (ready >> seat) & 1 == 0, SignalNotDue());
        ready |= 1 << seat;
        _readyShards += checkMember("floe/ready/1", "", seat, signature);
        if (_readyShards >= SHARDS - (SHARDS - 1) / 3) _settle();
    }

    /// @notice The current committee and, during a handover, the previous one. Otherwise `before` is empty.
    function committees() external view returns (uint32 current, CommitteeView memory seated, CommitteeView memory before) {
        if (settled != epoch) before = _view(_committees[~epoch & 1]);
        return (epoch, _view(_committees[epoch & 1]), before);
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
        Committee storage seated = _committees[epoch & 1];
        uint256 seats = seated.nodes.length;
        require(seats != 0 && signers.length == (seats + 7) / 8, BadSignerBitmap());
        require(seats % 8 == 0 || uint8(signers[seats / 8]) >> (seats % 8) == 0, BadSignerBitmap());
        uint256 signed = SHARDS;
        bytes32[4] memory negatedKey = _negatedKeys;
        for (uint256 i = 0; i < seats; ++i) {
            if ((uint8(signers[i / 8]) >> (i % 8)) & 1 == 1) continue;
            signed -= seated.counts[i];
            negatedKey = Bls.add(negatedKey, _nodes[seated.nodes[i]].blsKey);
        }
        require(signed >= needed, TooFewShards(signed, needed));
        require(Bls.verify(negatedKey, _message(purpose, epoch, body), signature), BadSignature());
    }

    /// @notice Reverts unless a member signed `body` for `purpose` in this epoch. Returns its shards.
    function checkMember(bytes32 purpose, bytes memory body, uint8 seat, bytes32[8] calldata signature) public view returns (uint16) {
        Committee storage seated = _committees[epoch & 1];
        require(seat < seated.nodes.length, BadSignerBitmap());
        bytes32[4] memory negatedKey = Bls.negate(_nodes[seated.nodes[seat]].blsKey);
        require(Bls.verify(negatedKey, _message(purpose, epoch, body), signature), BadSignature());
        return shardsOf(seat);
    }

    /// @notice The number of a member's shards.
    function shardsOf(uint8 seat) public view returns (uint16) {
        return _committees[epoch & 1].counts[seat];
    }

    /// @notice When the epoch may be ended. A handover that is not over gets one more epoch's time.
    function due() public view returns (uint64) {
        return settled == epoch ? epochEnd : epochEnd + EPOCH_SECONDS;
    }

    function _beginEpoch() private {
        // If the handover did not finish, the previous committee takes the shards back. Neither committee has
        // dropped any data, since nodes do that only after a handover has ended.
        Committee memory next;
        bool moved = true;
        if (settled == epoch) (next, moved) = _choose();
        else next = _committees[~epoch & 1];

        _committees[++epoch & 1] = next;
        // Epochs end on a fixed grid, so that a node knows when rounds are held without the chain. An epoch
        // that begins late ends at the first grid point that is more than half an epoch away.
        epochStart = uint64(block.timestamp);
        if (epoch == 1) epochEnd = epochStart;
        epochEnd += ((epochStart - epochEnd + EPOCH_SECONDS / 2) / EPOCH_SECONDS + 1) * EPOCH_SECONDS;
        (ready, _readyShards) = (0, 0);
        seating = keccak256(abi.encode(blockhash(block.number - 1), next.nodes, next.owners));
        _seat(next, moved);
        emit EpochStarted(epoch);
        if (!moved || epoch == 1) _settle();
    }

    function _choose() private view returns (Committee memory next, bool moved) {
        uint256 seats = SHARDS < MAX_SEATS ? SHARDS : MAX_SEATS;
        (uint32[] memory chosen, uint256[] memory stakes) = _ranking.top(seats, MIN_STAKE);
        require(epoch != 0 || chosen.length != 0, NoNodes());
        next = _committees[epoch & 1];
        // If no node qualifies, the committee stays, since the data has nowhere else to go.
        if (chosen.length != 0) (next, moved) = _nextCommittee(next, chosen, Seating.apportion(stakes, SHARDS));
    }

    /// @dev Fixes the members' stakes for this epoch, and counts their votes.
    function _seat(Committee memory next, bool moved) private {
        (MaxHeap.Heap memory prices, MaxHeap.Heap memory rooms) = (MaxHeap.make(MAX_SEATS), MaxHeap.make(MAX_SEATS));
        uint256 total = 0;
        bytes32[4] memory keys;
        for (uint256 i = 0; i < next.nodes.length; ++i) {
            Node storage node = _nodes[next.nodes[i]];
            (node.seatedIn, node.seat, node.stake) = (epoch, uint8(i), node.nextStake);
            total += node.stake;
            prices.push((uint256(node.price) << 128) | node.stake);
            rooms.push((((uint256(node.capacity) * SHARDS) / next.counts[i]) << 128) | node.stake);
            // If no shard has moved, the members are the same, and so is the sum of their keys.
            if (moved) keys = Bls.add(keys, node.blsKey);
        }
        if (moved) _negatedKeys = Bls.negate(keys);
        (price, capacity) = (Seating.quantile(prices, total, 1), Seating.quantile(rooms, total, 2));
    }

    function _settle() private {
        (settled, settledAt) = (epoch, uint64(block.timestamp));
        emit Settled(epoch);
    }

    /// @dev The next committee, made of the nodes in `chosen` that get at least one shard.
    function _nextCommittee(
        Committee memory before,
        uint32[] memory chosen,
        uint16[] memory counts
    ) private view returns (Committee memory next, bool moved) {
        uint256 seats = counts.length;
        while (counts[seats - 1] == 0) --seats;
        next = Committee(new uint32[](seats), new uint16[](seats), epoch == 0 ? new bytes(SHARDS) : before.owners);
        // Before the first epoch all shards are with seat 0, which has no node.
        uint256[] memory successors = new uint256[](before.nodes.length + 1);
        for (uint256 i = 0; i < seats; ++i) {
            (next.nodes[i], next.counts[i]) = (chosen[i], counts[i]);
            Node storage node = _nodes[chosen[i]];
            if (epoch != 0 && node.seatedIn == epoch) successors[node.seat] = i + 1;
        }
        moved = Seating.assign(next.owners, successors, next.counts);
    }

    function _view(Committee storage seated) private view returns (CommitteeView memory shown) {
        shown = CommitteeView(new Member[](seated.nodes.length), seated.owners);
        for (uint256 i = 0; i < shown.members.length; ++i) {
            Node storage node = _nodes[seated.nodes[i]];
            shown.members[i] = Member({peerKey: node.peerKey, stake: node.stake, blsKey: node.blsKey, verdict: node.verdict});
        }
    }

    /// @dev Every signed message names its purpose, the chain, the contract and the epoch.
    function _message(bytes32 purpose, uint32 inEpoch, bytes memory body) private view returns (bytes memory) {
        return abi.encodePacked(purpose, uint64(block.chainid), FLOE, inEpoch, body);
    }
}

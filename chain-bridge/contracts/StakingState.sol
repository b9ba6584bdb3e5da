// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Initializable} from "@openzeppelin/contracts/proxy/utils/Initializable.sol";

import {Ranking} from "./Ranking.sol";

/// @title The storage of `Staking` and `Pools`, and what both do with it
/// @notice It lives in a proxy, so a later version may only add variables at the end.
// solhint-disable-next-line max-states-count
abstract contract StakingState is Initializable {
    using Ranking for Ranking.Heap;

    /// The parameters that a vote of the stake can change.
    struct Settings {
        /// The least stake that registers a node, or gets it a seat.
        uint128 minStake;
        /// The time from one epoch's end to the next.
        uint32 epochSeconds;
        /// The seconds from a round's start to its deadline, or 0 if there are no challenges.
        uint32 window;
        /// The most blobs on which one node is challenged in a round.
        uint32 sample;
    }

    /// What a sale of storage depends on.
    // solhint-disable-next-line gas-struct-packing
    struct Market {
        uint32 epoch;
        uint128 price;
        uint128 writeFee;
        uint128 capacity;
        bool nearEpochEnd;
    }

    struct NodeRecord {
        address operator;
        /// The operator's part of the node's fees, in hundredths of a percent. It never changes.
        uint16 commission;
        /// The last epoch in which the node had a seat, or 0. `seat` is that seat.
        uint32 seatedIn;
        uint8 seat;
        bool leaving;
        /// Rises by one for each challenge that the node misses, and falls by one for each that it passes.
        uint8 misses;
        /// The outcome of the node's last challenge: 0 for none, 1 for passed, 2 for failed, and 3 for a miss
        /// that was excused. Views show that last one as none.
        uint8 verdict;
        /// Set when a handover has failed without a sign of life from the node. It then gets no seat.
        bool suspended;
        /// The epochs, this one included, in which a miss is excused because the node may still be copying
        /// shards that it has gained.
        uint8 copying;
        /// The contract whose code has the node's keys. `nextKeys` replaces it in the epoch `rotatesIn`.
        address keys;
        uint32 rotatesIn;
        /// The node's vote on the bytes that it has room for.
        uint64 capacity;
        /// The node's stake in the epoch `seatedIn`, and for the next epoch.
        uint128 stake;
        uint128 nextStake;
        /// The node's votes, in wei for one stored byte: for keeping it for an epoch, and for writing it.
        uint128 price;
        uint128 writeFee;
        /// Fees that the stakers have earned and that have not been credited to one of them yet, and
        /// commission that the operator has not withdrawn yet.
        uint128 pot;
        uint128 commissionOwed;
        /// The same for the epochs whose challenge was void. They are held until the node passes one.
        uint128 heldPot;
        uint128 heldCommission;
        /// The fees that a wei of stake has earned so far, times SCALE. What is above `releasedYield` is held.
        uint256 yield;
        uint256 releasedYield;
        address nextKeys;
        /// The wallet that may take over as the operator.
        address nextOperator;
    }

    struct Stake {
        /// The stake that earns in the epoch `changedIn`.
        uint128 active;
        /// The stake that earns in later epochs.
        uint128 next;
        /// Unstaked, and held until the handover after the epoch `lockedThrough` is over.
        uint128 locked;
        /// Fees and released stake, which the staker can withdraw.
        uint128 free;
        /// Fees that the staker gets once the node passes a challenge.
        uint128 held;
        uint32 changedIn;
        uint32 lockedThrough;
        /// How many of the node's slashes have been applied to this stake.
        uint8 slashes;
        uint256 yield;
    }

    struct Slash {
        uint32 epoch;
        /// The node's yield at that time.
        uint256 yield;
    }

    struct Committee {
        /// For each seat, its node and the number of its shards.
        uint32[] nodes;
        uint16[] counts;
        /// For each shard, its seat.
        bytes owners;
    }

    uint256 internal constant SCALE = 1e27;
    uint256 internal constant WHOLE = 10_000;
    /// @dev A slash takes one part in this many.
    uint128 internal constant SLASH = 20;
    uint8 internal constant EXCUSED = 3;

    /// @notice The current epoch, or 0 before the first committee.
    uint32 public epoch;
    /// @notice The last epoch whose committee has taken over its shards.
    uint32 public settled;
    uint16 internal _shards;
    /// @dev The number of the committee's members.
    uint8 internal _seats;
    /// @dev Which of `_committees` is the current one. During a handover, the other hands over to it.
    uint8 internal _current;
    /// @dev The contract whose code has each seat's key and shards, and then the inverse of the keys' sum.
    address internal _keyTable;

    address internal _floe;
    /// @notice When the current epoch's time is up.
    uint64 public epochEnd;
    /// @notice The number of the last node. Numbers start at 1.
    uint32 public nodeCount;
    /// @notice Wei for one stored byte and one epoch.
    uint128 public price;
    /// @notice Wei for writing one stored byte.
    uint128 public writeFee;
    /// @notice The stored bytes, over all shards, for which two thirds of the stake have room.
    uint128 public capacity;
    /// @notice When the current epoch began.
    uint64 public epochStart;
    /// @notice When the last handover ended.
    uint64 public settledAt;
    Settings internal _settings;
    /// @dev They replace `_settings` when the next epoch begins.
    Settings internal _nextSettings;
    address internal _founder;
    address internal _timelock;

    /// @notice Bit `i` is set if seat `i` has signalled in this epoch that it has its shards.
    uint256 public ready;
    /// @notice Bit `i` is set if seat `i` has signalled in this epoch that it runs, or that it is ready.
    uint256 public present;
    uint16 internal _readyShards;
    uint16 internal _presentShards;
    /// @dev Whether this epoch's handover moves shards. If not, it is only a liveness check.
    bool internal _movesShards;
    /// @dev How far the end of this epoch has come: the seats whose penalties have been applied, and whether
    /// the fees have been shared out.
    uint8 internal _seatsJudged;
    bool internal _isPaidOut;
    /// @dev The latest epoch in which a node's keys change.
    uint32 internal _lastRotation;
    /// @dev When the members that have signalled in this epoch came to own enough shards to rebuild a blob.
    uint64 internal _viableAt;
    /// @notice Whether the current committee has come back after its successor failed to take over. Its members
    /// then have every blob that was certified up to the epoch `settled`.
    bool public hasReturned;
    /// @dev Whether a quorum ran in the last committee that failed to take over, which could then certify blobs.
    bool internal _failedWithQuorum;
    /// @notice The last epoch that gave a shard another owner, or its owner another key.
    uint32 public ownersSince;
    /// @notice A hash that identifies this epoch's start and committee. It changes if a reorganisation
    /// replaces them.
    bytes32 public seating;
    /// @dev Fees that were forfeited, or did not divide among the shards. They join those of the next epoch.
    uint128 internal _carried;
    /// @notice Fees that are set aside to repay gas. What is left of them joins those of the next epoch.
    uint128 public gasReserve;

    /// @notice The number of the node that has or had a BLS key, by the key's hash.
    mapping(bytes32 keyHash => uint32 node) public nodeWithKey;
    mapping(uint8 index => Committee) internal _committees;
    mapping(uint32 number => NodeRecord) internal _nodes;
    Ranking.Heap internal _ranking;
    mapping(uint32 number => mapping(address staker => Stake)) internal _stakes;
    /// @dev A node's yield at the end of each epoch in which its stake changed.
    mapping(uint32 number => mapping(uint32 epoch => uint256 yield)) internal _yieldAfter;
    mapping(uint32 number => Slash[]) internal _slashes;
    /// @dev Stake that has been taken off a node, and can still be slashed for the node's duties in an epoch.
    mapping(uint32 number => mapping(uint32 epoch => uint128 amount)) internal _lockedThrough;
    address internal _challenges;

    /// @notice A node will have no more seats.
    event Leaving(uint32 indexed node);
    /// @notice A node gets no seat until it shows that it runs, or it has just shown that.
    event Suspended(uint32 indexed node, bool isSuspended);

    error BadSignature();
    error NotFounder();
    error AlreadyStarted();
    error ReceiverRefused();

    constructor() {
        _disableInitializers();
    }

    /// @dev Puts a node into the ranking with the stake that counts for a seat.
    function _rank(uint32 number) internal {
        NodeRecord storage node = _nodes[number];
        _ranking.set(number, node.leaving || node.suspended ? 0 : node.nextStake);
    }

    function _setSuspended(uint32 number, bool isSuspended) internal {
        if (_nodes[number].suspended == isSuspended) return;
        _nodes[number].suspended = isSuspended;
        _rank(number);
        emit Suspended(number, isSuspended);
    }

    // The only loop that pays sends to the zero address, which can't refuse.
    // slither-disable-next-line calls-loop
    function _pay(address to, uint256 amount) internal {
        // solhint-disable-next-line avoid-low-level-calls
        (bool taken, ) = to.call{value: amount}("");
        require(taken, ReceiverRefused());
    }

    /// @dev The contract whose code has the node's keys for the current epoch.
    function _keysOf(NodeRecord storage node) internal view returns (address) {
        return node.rotatesIn != 0 && node.rotatesIn <= epoch ? node.nextKeys : node.keys;
    }

    function _quorum() internal view returns (uint256) {
        return _shards - (_shards - 1) / 3;
    }

    /// @dev The shards that rebuild a blob.
    function _readThreshold() internal view returns (uint256) {
        return 2 * _quorum() - _shards;
    }

    /// @dev Whether the members that have signalled own enough shards to rebuild a blob, and are no quorum.
    function _isViableMinority() internal view returns (bool) {
        return _presentShards >= _readThreshold() && _presentShards < _quorum();
    }

    /// @dev Every signed message names its purpose, the chain, the contract and the epoch.
    function _message(bytes32 purpose, uint32 inEpoch, bytes memory body) internal view returns (bytes memory) {
        return abi.encodePacked(purpose, uint64(block.chainid), _floe, inEpoch, body);
    }
}

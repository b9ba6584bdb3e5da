// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Initializable} from "@openzeppelin/contracts/proxy/utils/Initializable.sol";

import {Sealing} from "./Sealing.sol";
import {TaskQueue} from "./TaskQueue.sol";
import {Weights} from "./Weights.sol";

/// @title The storage of `Insurance` and `InsuranceViews`, and the rules for reading it
/// @notice It lives in a proxy, so a later version may only add variables at the end.
// solhint-disable-next-line max-states-count
abstract contract InsuranceState is TaskQueue, Initializable {
    struct Policy {
        /// A file gets `copies` replicas for each `minValue` of its value.
        uint96 minValue;
        /// The deposit for a sector of the smallest size.
        uint96 deposit;
        /// The deposits divided by the most value that may be insured, in billionths.
        uint64 ratio;
        /// The rent for one byte and one round, in wei.
        uint64 byteRent;
        /// The price at which gas is prepaid, in wei.
        uint64 gasPrice;
        /// The size of a capacity replica, in bytes.
        uint32 unit;
        /// The largest size of a file's replica, in bytes.
        uint32 sizeLimit;
        /// The seconds from one round to the next.
        uint32 period;
        /// The seconds for which a round takes proofs.
        uint32 window;
        /// The mean number of rounds after which a replica moves.
        uint32 refresh;
        /// The most replicas in a sector, since its node has to prove them all within the window.
        uint32 crowd;
        /// No file is added while the total capacity is below this. Otherwise the first provider could insure
        /// files of its own and lose them on purpose.
        uint64 minCapacity;
        uint16 copies;
        uint16 delay;
    }

    enum Standing {
        Sealing,
        Active,
        Disabled,
        Closed,
        Confiscated
    }

    // solhint-disable-next-line gas-struct-packing
    struct Sector {
        address operator;
        uint96 deposit;
        /// The wallet with which the sector's node confirms replicas.
        address prover;
        uint64 capacity;
        /// A counter that rises with every change that the sector's node has to act on.
        uint32 changes;
        bytes32 peerKey;
        /// The Merkle root over the sector's capacity replicas.
        bytes32 root;
        uint64 used;
        uint32 ticket;
        /// The number of capacity replicas that the sector must prove in this round.
        uint32 owed;
        /// The most that it must prove in the next round.
        uint32 nextOwed;
        /// The rounds of the sector's last proof, of its last fine, and in which it became active.
        uint24 last;
        uint24 fined;
        uint24 joined;
        Standing standing;
        bool isDrawn;
    }

    /// The operator and the keys that a sector's operator has named for it.
    struct Offer {
        address operator;
        address prover;
        bytes32 peerKey;
    }

    enum State {
        None,
        Pending,
        Insured,
        Lost,
        Discarded,
        NotUploaded,
        NoRoom,
        OutOfRent
    }

    // solhint-disable-next-line gas-struct-packing
    struct File {
        address owner;
        uint96 value;
        /// What is left of the owner's prepayment.
        uint96 balance;
        uint96 paidOut;
        uint64 size;
        /// The number of the file's first replica. The others follow it, segment by segment.
        uint64 first;
        uint32 segmentSize;
        /// Bit `i` is set if segment `i` had a replica at the last check.
        uint32 alive;
        /// The round in which the file was last checked.
        uint32 checked;
        uint32 deadline;
        uint16 copies;
        uint16 confirmed;
        uint8 segments;
        State state;
    }

    /// One copy of a segment. FileInsurer calls it an entry of the allocation table.
    struct Replica {
        uint48 file;
        /// The sector that holds the replica, or 0.
        uint32 sector;
        /// The sector that the replica is moving to, or 0.
        uint32 next;
        /// The round of the replica's last proof.
        uint32 last;
        /// The round by which it must have arrived in `next`.
        uint32 deadline;
        /// The ticket of the seed for checking `offered`, or 0.
        uint32 ticket;
        /// The Merkle root of the sealed words, once they have been checked.
        bytes32 root;
        /// A new root that `next` has committed to, and that has not been checked yet.
        bytes32 offered;
    }

    Sealing internal _sealing;
    address internal _timelock;

    /// @notice What each wallet can withdraw: rent, fees, pay for running due tasks, and refunds.
    mapping(address wallet => uint256) public credit;

    Policy internal _policy;
    /// @dev Entry 0 is a placeholder, so that the number 0 means no sector.
    Sector[] internal _sectors;
    mapping(address operator => mapping(address prover => uint64[] sectors)) internal _sectorsOf;
    /// @dev The replicas that each sector holds or is receiving.
    mapping(uint32 sector => uint64[] replicas) internal _contents;
    mapping(uint32 sector => mapping(uint64 replica => uint256 place)) internal _placeOf;
    /// @dev The capacity of each sector that can be drawn. Those are the active ones that are not late.
    Weights.Tree internal _weights;
    /// @dev The total deposit of the active sectors.
    uint128 internal _deposits;
    /// @dev The total capacity of the active sectors.
    uint128 internal _capacity;
    /// @dev The total capacity of the active and the disabled sectors, which share the rent.
    uint128 internal _serving;
    /// @dev Fines and confiscated deposits, which pay for lost files.
    uint128 internal _pool;
    /// @dev Rent that has not been shared out.
    uint128 internal _rent;
    /// @dev `_rent` and `_serving` as they were when the current round opened.
    uint128 internal _roundRent;
    uint128 internal _roundServing;
    /// @dev The last round in which a sector became active.
    uint32 internal _joined;
    mapping(uint32 sector => Offer) internal _offers;

    /// @notice The number of a wallet's latest file with given roots, size and value, by the hash of those.
    mapping(address owner => mapping(bytes32 content => uint64 file)) public latestOf;
    /// @notice When a reader last paid for a replica, by the hash of the reader's peer ID.
    mapping(uint64 replica => mapping(bytes32 reader => uint256 time)) public paidAt;

    /// @dev Entry 0 is a placeholder, so that the number 0 means no file. Replicas start at 1 too.
    File[] internal _files;
    uint64 internal _replicaCount;
    mapping(uint64 id => Replica) internal _replicas;
    mapping(uint64 file => bytes32[] roots) internal _roots;
    mapping(address owner => uint64[] files) internal _filesOf;
    /// @dev The total value of the files that are pending or insured.
    uint128 internal _value;
    /// @dev The total size of those files' replicas.
    uint128 internal _stored;
    /// @dev Prepaid gas, which pays the callers of `runDue`.
    uint128 internal _gasFund;

    /// @dev The lost files, in the order in which they are paid.
    uint64[] internal _claims;
    uint64 internal _claimsPaid;
    uint128 internal _owed;
    /// @dev While a file is being checked, bit `i` is set once a replica of segment `i` has been found.
    uint32 internal _found;

    error NotYours();

    constructor() {
        _disableInitializers();
    }

    function _capacityOf(uint32 id) internal view returns (Sealing.Claim memory) {
        bytes32 key = keccak256(abi.encode(block.chainid, this, id));
        return Sealing.Claim(key, _sectors[id].root, 0, _sectors[id].capacity / _policy.unit, _policy.unit / 32, _policy.delay);
    }

    /// @dev What a replica is checked against. The sealing key depends on the file's root, so no owner can
    /// choose a file whose sealed words can be compressed.
    function _claimOf(uint64 id) internal view returns (Sealing.Claim memory) {
        Replica storage replica = _replicas[id];
        File storage file = _files[replica.file];
        bytes32 dataRoot = _roots[replica.file][(id - file.first) / file.copies];
        bytes32 key = keccak256(abi.encode(block.chainid, this, id, dataRoot));
        return Sealing.Claim(key, replica.root, dataRoot, 1, file.segmentSize / 32, _policy.delay);
    }

    function _canPay() internal view returns (bool) {
        return _owed != 0 && _pool != 0;
    }

    /// @dev When the next round may open, or 0. Rounds are held only while there is a live file, or a late
    /// sector that must either prove itself or be confiscated.
    function _nextRound() internal view returns (uint64) {
        return _value != 0 || _capacity > _weights.total ? _roundStart + _policy.period : 0;
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Initializable} from "@openzeppelin/contracts/proxy/utils/Initializable.sol";

import {Staking} from "./Staking.sol";

/// @title The storage of `Insurance` and `InsuranceViews`, and the events and errors that both use
/// @notice It lives in a proxy, so a later version may only add variables at the end.
// solhint-disable-next-line max-states-count
abstract contract InsuranceState is Initializable {
    struct Policy {
        /// A file gets `copies` replicas for each `minValue` of its value.
        uint96 minValue;
        /// The deposit for a sector of the smallest size.
        uint96 deposit;
        /// The deposits divided by the most value that may be insured, in billionths.
        uint64 ratio;
        /// The rent for one byte and one round, in wei.
        uint64 byteRent;
        /// The base fee when the contract was last used, at which gas is prepaid.
        uint64 gasPrice;
        /// The size of a capacity replica, in bytes.
        uint32 unit;
        /// The size above which a file is cut into segments, in bytes.
        uint32 sizeLimit;
        /// The seconds from one round to the next.
        uint32 period;
        /// The seconds in which a provider must answer a member who asks for a proof.
        uint32 window;
        /// The mean number of rounds after which a replica moves.
        uint32 refresh;
        /// The most replicas in a sector.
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
    struct SectorRecord {
        address operator;
        uint96 deposit;
        /// The wallet with which the sector's node answers disputes.
        address prover;
        uint64 capacity;
        /// Its place in `_ranges`, counted from 1, or 0 if it has never been active.
        uint32 place;
        bytes32 peerKey;
        /// The Merkle root over the sector's capacity replicas, or 0 until it has committed to them.
        bytes32 root;
        /// The number of its open dispute, or 0.
        uint64 dispute;
        /// The last round in which the committee listed it as failed, and in how many rounds in a row it has.
        uint32 listedIn;
        uint32 failures;
        /// The round in which it was disabled.
        uint32 disabledIn;
        /// The round after the last one in which it gave back a replica, or 0. The committee lists it in that round.
        uint32 declinedBefore;
        Standing standing;
    }

    /// A sector's part of all capacity that has ever been active, laid end to end.
    struct Range {
        uint128 end;
        uint32 sector;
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
    struct FileRecord {
        address owner;
        uint96 value;
        /// What it pays for each round.
        uint96 rent;
        uint64 size;
        /// The round in which it was added or, once it is insured, in which it became so.
        uint32 since;
        /// The round at whose start it ends, or in which it has ended.
        uint32 end;
        uint16 copies;
        uint8 segments;
        /// `NotUploaded` and `OutOfRent` may also follow from `end`, without a change here.
        State state;
        /// The contract whose code has the roots of its segments.
        address roots;
        /// The rounds that are prepaid while it is pending.
        uint32 rounds;
        /// The length of `_ranges` when it was added. Its replicas are drawn among those sectors.
        uint32 ranges;
        /// Whether any of its replicas has a `Holding`.
        bool hasMoved;
        /// The seed of its draws, or 0 until that is known.
        bytes32 seed;
        /// The contract whose code has a byte for each replica: the number of the draw whose sector took it.
        /// Zeros at the end are left out, and it is 0 if that leaves nothing.
        address draws;
        uint96 paidOut;
    }

    /// Where a replica is. One that has never moved has no record, since its place follows from its file's seed.
    // solhint-disable-next-line gas-struct-packing
    struct Holding {
        uint32 sector;
        /// The sector that stays liable for as long as `sector` may decline the replica.
        uint32 previous;
        /// The round from which `sector` can no longer decline.
        uint32 firmIn;
        bool exists;
    }

    /// A call for proof on the chain: the committee's to one sector, or an owner's to all holders of a file.
    // solhint-disable-next-line gas-struct-packing
    struct Dispute {
        /// The replica, or for an owner's demand the first replica of the file.
        uint64 replica;
        /// The sector, or 0 for an owner's demand.
        uint32 sector;
        /// The round at whose start it is decided.
        uint32 deadline;
        /// Bit `i` is set if segment `i` has been shown.
        uint64 shown;
        /// The answers that are still needed. It is 0 once the dispute is over.
        uint8 needed;
        /// What the owner pays for each answer.
        uint96 reward;
        bytes32 seed;
    }

    /// Sums over files.
    struct Totals {
        uint96 rent;
        uint96 value;
        /// The size of their replicas.
        uint64 stored;
    }

    /// What a wallet has earned. Rent since round `mark` is added when it is next used.
    // solhint-disable-next-line gas-struct-packing
    struct Account {
        uint128 credit;
        /// The capacity of its active and disabled sectors, and the part of that which failed in round `mark`.
        uint128 capacity;
        uint128 listed;
        uint32 mark;
    }

    /// @dev The rounds that open before a dispute is decided, and before a sector can no longer decline a replica.
    /// That is four whole periods at least. A halt of the chain counts as one round, however long it is.
    uint32 internal constant DEADLINE = 5;
    /// @dev The rounds for which a confiscated deposit is no surplus, so that it is still there when losses are claimed.
    uint32 internal constant RESERVED_ROUNDS = 28;
    /// @dev A sector's capacity is a multiple of this many capacity replicas.
    uint64 internal constant UNITS = 16;
    /// @dev A replica's number is its file's number times this, plus its index in the file.
    uint64 internal constant MAX_REPLICAS = 1024;
    /// @dev Stands in a `Holding` for the sector that first took the replica, which takes gas to work out.
    uint32 internal constant FIRST_HOLDER = type(uint32).max;

    /// @notice The number of proof rounds that have opened.
    uint32 public round;
    uint64 internal _roundStart;
    /// @dev The last round whose list is complete, and the last in which any sector was listed.
    uint32 internal _judged;
    uint32 internal _lastListing;
    /// @dev The number of decisions that the committee has made.
    uint64 internal _decisions;
    /// @dev The seed for moves, which comes with each round's list.
    bytes32 internal _seed;
    Staking internal _staking;
    address internal _timelock;
    /// @dev The insured value for each smallest sector that deposits are worked out for, in least values.
    uint32 internal _load;
    Policy internal _policy;

    /// @dev Entry 0 is a placeholder, so that the number 0 means no sector. The same holds for files and disputes.
    SectorRecord[] internal _sectors;
    Range[] internal _ranges;
    mapping(address operator => mapping(address prover => uint64[] sectors)) internal _sectorsOf;
    mapping(uint32 sector => Offer) internal _offers;
    /// @dev The total deposit and capacity of the active sectors.
    uint128 internal _deposits;
    uint128 internal _capacity;
    /// @dev It rises with every change to a sector, so that nodes know when to read them again.
    uint64 internal _sectorChanges;
    uint32 internal _disabled;

    FileRecord[] internal _files;
    mapping(uint64 replica => Holding) internal _holdings;
    /// @dev Whether a sector has refused all replicas that were to be firm in some round, and a list of the same. The key is
    /// the sector's number, followed by the 32 bits of that round.
    mapping(uint64 key => bool) internal _isRefused;
    uint64[] internal _refusals;
    mapping(address owner => uint64[] files) internal _filesOf;
    /// @notice The number of a wallet's latest file with given roots, size and value, by the hash of those.
    mapping(address owner => mapping(bytes32 content => uint64 file)) public latestOf;
    /// @notice When a reader last paid for a replica, by the hash of the reader's peer ID.
    mapping(uint64 replica => mapping(bytes32 reader => uint256 time)) public paidAt;
    /// @dev The number of each file that has changed after it was added, once for each change.
    uint64[] internal _journal;
    /// @dev The last file that has its seed, and the number of pending files.
    uint64 internal _seeded;
    uint64 internal _pending;
    /// @dev The sums over the insured files, and over those that end with the start of each round.
    Totals internal _insured;
    mapping(uint32 round => Totals) internal _ending;

    mapping(address wallet => Account) internal _accounts;
    /// @dev For each round, the rent that a byte has earned in all rounds before it, times 2 to the power of 64.
    mapping(uint32 round => uint256) internal _rentPerByte;
    /// @dev The capacity of the active and the disabled sectors, and the part of that which has failed in this round.
    uint128 internal _serving;
    uint128 internal _listed;
    /// @dev What the sectors share at the end of this round.
    uint128 internal _rent;
    /// @dev Prepaid gas, which repays those who send the committee's decisions or call `runDue`.
    uint128 internal _gasFund;
    /// @dev Confiscated deposits and forfeited rent, which pay for lost files.
    uint128 internal _pool;
    uint128 internal _owed;
    /// @dev The deposits that were confiscated in each round, and their sum over the last `RESERVED_ROUNDS`.
    mapping(uint32 round => uint128) internal _confiscatedIn;
    uint128 internal _reserved;

    /// @dev Disputes are in the order of their deadlines. Those up to `_decided` are over.
    Dispute[] internal _disputes;
    uint64 internal _decided;
    /// @dev The answers that the open demands of owners still need.
    uint32 internal _answersDue;
    mapping(uint64 file => uint64 dispute) internal _demandOf;
    /// @dev Files that the committee takes for lost, of which the first `_checked` have been looked at.
    uint64[] internal _suspects;
    uint64 internal _checked;
    /// @dev The next replica of the dispute, and of the suspect, that is being worked through.
    uint16 internal _disputeStep;
    uint16 internal _suspectStep;
    /// @dev The segments of that suspect that have turned out to have a holder.
    uint8 internal _found;
    /// @dev Whether the file of that dispute, and that suspect, have turned out to lack a segment that a sector was liable for.
    bool internal _isDemandCovered;
    bool internal _isSuspectCovered;
    /// @dev One more than the last round in which a suspect was not lost. No other is looked at in that round.
    uint32 internal _suspectsFrom;
    /// @dev The lost files, in the order in which they are paid.
    uint64[] internal _claims;
    uint64 internal _claimsPaid;

    /// @notice A file was added, has become insured, or has ended. There is no event when its rent runs out.
    event FileChanged(uint64 indexed file, State indexed state);
    /// @notice A sector has lost its deposit and its replicas.
    event Confiscated(uint32 indexed sector, uint256 amount);

    error NotYours();
    error OutOfTurn();
    error FileHasEnded();
    error WrongAmount(uint256 due);

    constructor() {
        _disableInitializers();
    }
}

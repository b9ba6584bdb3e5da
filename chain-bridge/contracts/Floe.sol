// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Attributes} from "./Attributes.sol";
import {Blueprint} from "./Blueprint.sol";
import {Challenges} from "./Challenges.sol";
import {Resources} from "./Resources.sol";
import {Schedule} from "./Schedule.sol";
import {Staking} from "./Staking.sol";
import {Terms} from "./Terms.sol";

/// @title The registrations and certificates of blobs
/// @notice This contract's address names a network. A term ends when its end epoch begins. `register` and
/// `extend` revert if they are repeated, so a client that has lost track of a transaction can send it again
/// and never pays twice.
contract Floe is Resources {
    using Attributes for Attributes.Entry[];
    using Schedule for Schedule.Sum;
    using Terms for Terms.Set;

    struct Order {
        bytes32 blobId;
        uint64 length;
    }

    /// A quorum's acknowledgements of a registration.
    struct Certificate {
        uint64 number;
        uint32 signedIn;
        bytes signers;
        bytes32[8] signature;
    }

    struct Registration {
        bytes32 blobId;
        address owner;
        uint64 length;
        uint32 startEpoch;
        uint32 endEpoch;
        /// The block times of its certification and its deletion. Each is 0 until that happens.
        uint64 certifiedAt;
        uint64 deletedAt;
        bool permanent;
        /// The free epoch that a late certification added to the term, or 0.
        uint32 gift;
    }

    struct Observed {
        Registration entry;
        uint64 number;
        bool invalid;
        uint32 epoch;
        uint64 height;
    }

    /// The combined state of a blob's registrations. The blob lives until the last certified one ends.
    struct Blob {
        Terms.Set certified;
        Terms.Set pending;
        uint32 permanentUntil;
        /// The epoch of the blob's latest certification. That epoch's committee has the slivers.
        uint32 certifiedIn;
        /// Set by certification. Only then is the length known to be true, since nodes check it against the
        /// ID.
        uint64 length;
        /// The block that marked it invalid, or 0.
        uint64 invalidIn;
        /// The block that last raised `permanentUntil`.
        uint48 permanentIn;
        /// Whether the blob's last registration was deleted, rather than left to expire.
        bool deleted;
    }

    struct BlobView {
        uint32 epoch;
        uint64 registrationCount;
        uint32 certifiedUntil;
        uint32 pendingUntil;
        uint32 permanentUntil;
        uint32 certifiedIn;
        uint64 length;
        uint64 invalidIn;
        uint48 permanentIn;
        bool deleted;
    }

    struct Clock {
        uint32 epoch;
        uint32 settled;
        uint64 epochEnd;
        uint64 due;
        uint64 time;
        uint64 journalLength;
        uint128 price;
        uint128 capacity;
        uint256 used;
        uint256 ready;
        bytes32 seating;
        Challenges.Round round;
    }

    struct Parameters {
        address staking;
        uint64 epochSeconds;
        uint32 maxEpochs;
        address challenges;
        uint32 sample;
        uint16 shards;
        uint256 minStake;
        address insurance;
    }

    uint256 private constant MAX_SYMBOL_SIZE = 65_534;
    uint64 private constant SCAN = 1024;

    /// @notice The contract with the storage challenges.
    Challenges public immutable CHALLENGES;
    /// @notice The contract with insured storage, which shares no state with this one.
    address public immutable INSURANCE;
    uint256 private immutable SHARDS;
    uint256 private immutable FAULTY;

    /// @notice The number of the last registration. Numbers start at 1, and none is ever removed.
    uint64 public registrationCount;

    mapping(address owner => mapping(bytes32 blobId => uint64 number)) private _latestOf;
    mapping(uint64 number => Registration) private _registrations;
    mapping(address owner => uint64[] numbers) private _owned;
    mapping(bytes32 blobId => Blob) private _blobs;
    /// @dev The blob ID of every certification, deletion and invalidation. Nodes follow this instead of logs.
    bytes32[] private _journal;
    mapping(uint64 number => Attributes.Entry[]) private _attributes;

    /// @notice A blob was registered, so nodes take its slivers.
    event Registered(bytes32 indexed blobId, uint64 indexed registration);
    /// @notice A quorum of shards holds the blob.
    event Certified(bytes32 indexed blobId, uint64 indexed registration);
    /// @notice A registration got a later end, or became permanent.
    event Extended(bytes32 indexed blobId, uint64 indexed registration);
    /// @notice A registration was ended early by its owner.
    event Deleted(bytes32 indexed blobId, uint64 indexed registration);
    /// @notice More than `f` shards have seen proof that the blob is encoded inconsistently.
    event Invalidated(bytes32 indexed blobId);

    error BlobTooLarge();
    error NotOwner();
    error AlreadyRegistered(uint64 registration);
    error NotLive();
    error AlreadyCertified();
    error NotCertified();
    error WrongEpoch(uint32 current);
    error AlreadyExtended();
    error Permanent();
    error Invalid();

    constructor(
        uint16 shards,
        uint64 epochSeconds,
        uint256 minStake,
        uint64 window,
        uint32 sample,
        Blueprint blueprint,
        address insurance
    ) Resources(new Staking(msg.sender, shards, epochSeconds, minStake)) {
        CHALLENGES = blueprint.challenges(STAKING, window, sample);
        INSURANCE = insurance;
        SHARDS = shards;
        FAULTY = (shards - 1) / 3;
    }

    /// @notice Ends epoch `current` once that is due, and pays its committee what was paid for the
    /// epoch. Anyone may call it. If stake is to be slashed, it does only that and has to be called again.
    function advanceEpoch(uint32 current) external {
        Challenges.Round memory round = CHALLENGES.round();
        uint256 passed = round.counts ? round.passed : 0;
        if (STAKING.punish(current, passed)) return;
        _sold.enter(current + 1);
        STAKING.advance{value: _fees.enter(current + 1)}(passed);
    }

    /// @notice Registers blobs for `epochs` epochs, all or none. Their storage comes from `parts` of
    /// the caller's resources, and the value sent buys the rest.
    function register(Order[] calldata orders, uint32 epochs, bool permanent, Resource[] calldata parts) external payable {
        (uint32 epoch, uint32 endEpoch) = _term(epochs);
        uint64 size = 0;
        for (uint256 i = 0; i < orders.length; ++i) size += storedSize(orders[i].length);
        _payForStorage(size, epoch, endEpoch, parts);
        for (uint256 i = 0; i < orders.length; ++i) {
            uint64 latest = _latestOf[msg.sender][orders[i].blobId];
            require(_blobs[orders[i].blobId].invalidIn == 0, Invalid());
            require(!_isLive(_registrations[latest], epoch), AlreadyRegistered(latest));
            _register(orders[i], endEpoch, permanent, msg.sender);
        }
    }

    /// @notice Registers a blob for any `owner`, even if it has live registrations. Unlike `register`, it can
    /// be repeated, and is paid for each time.
    function registerAnew(
        Order calldata order,
        uint32 epochs,
        bool permanent,
        Resource[] calldata parts,
        address owner
    ) external payable {
        require(owner != address(0), NothingGiven());
        require(_blobs[order.blobId].invalidIn == 0, Invalid());
        (uint32 epoch, uint32 endEpoch) = _term(epochs);
        _payForStorage(storedSize(order.length), epoch, endEpoch, parts);
        _register(order, endEpoch, permanent, owner);
    }

    /// @notice Records that a quorum of shards acknowledged each of some registrations in the current epoch.
    /// Anyone may call it. A registration that is certified in a later epoch than it was made in gets one
    /// more epoch for free.
    function certify(Certificate[] calldata certificates) external {
        for (uint256 i = 0; i < certificates.length; ++i) _certify(certificates[i]);
    }

    /// @notice Moves a certified registration's end to `endEpoch`, makes it permanent, or both. It is paid
    /// for like `register`. Anyone may move the end, but only the owner may make it permanent.
    function extend(uint64 number, uint32 endEpoch, bool permanent, Resource[] calldata parts) external payable {
        (Registration storage entry, uint32 epoch) = _live(number);
        bool makesPermanent = permanent && !entry.permanent;
        require(!makesPermanent || entry.owner == msg.sender, NotOwner());
        require(entry.certifiedAt != 0, NotCertified());
        require(endEpoch > entry.endEpoch || (endEpoch == entry.endEpoch && makesPermanent), AlreadyExtended());
        require(endEpoch - epoch <= MAX_EPOCHS, BadTerm(MAX_EPOCHS));
        _payForStorage(storedSize(entry.length), entry.endEpoch, endEpoch, parts);

        uint32 before = entry.endEpoch;
        entry.endEpoch = endEpoch;
        if (makesPermanent) entry.permanent = true;
        _addCertified(entry);
        _blobs[entry.blobId].certified.remove(before, epoch);
        emit Extended(entry.blobId, number);
    }

    /// @notice Ends a registration early, and gives the rest of its term back as a resource. A
    /// permanent one can't be ended once it is certified.
    function deleteBlob(uint64 number) external {
        (Registration storage entry, uint32 epoch) = _live(number);
        require(entry.owner == msg.sender, NotOwner());
        require(!entry.permanent || entry.certifiedAt == 0, Permanent());
        Blob storage all = _blobs[entry.blobId];
        (entry.certifiedAt == 0 ? all.pending : all.certified).remove(_liveUntil(entry), epoch);
        entry.deletedAt = uint64(block.timestamp);
        all.deleted = all.certified.last <= epoch && all.pending.last <= epoch;
        _journal.push(entry.blobId);
        emit Deleted(entry.blobId, number);

        // Don't refund the free epoch that a late certification added. Otherwise an owner could delete and
        // register again in every epoch, and never pay.
        _grant(storedSize(entry.length), epoch, entry.gift);
        _grant(storedSize(entry.length), entry.gift < epoch ? epoch : entry.gift + 1, entry.endEpoch);
    }

    /// @notice Sets attributes of a live registration. An empty value removes its key.
    function setAttributes(uint64 number, Attributes.Entry[] calldata changes) external {
        (Registration storage entry, ) = _live(number);
        require(entry.owner == msg.sender, NotOwner());
        for (uint256 i = 0; i < changes.length; ++i) _attributes[number].set(changes[i]);
    }

    /// @notice Marks a blob invalid for good, on the signatures of more than `f` shards. Anyone may call it.
    /// Every registration of the blob ends, permanent ones too, with no refund.
    function invalidate(bytes32 blobId, uint32 signedIn, bytes calldata signers, bytes32[8] calldata signature) external {
        require(_blobs[blobId].invalidIn == 0, Invalid());
        uint32 epoch = STAKING.epoch();
        require(signedIn == epoch, WrongEpoch(epoch));
        STAKING.checkSigned("floe/invalid/1", abi.encodePacked(blobId), FAULTY + 1, signers, signature);
        _blobs[blobId].invalidIn = uint64(block.number);
        _journal.push(blobId);
        emit Invalidated(blobId);
    }

    /// @notice The combined state of each blob's registrations.
    function blobs(bytes32[] calldata blobIds) external view returns (BlobView[] memory views) {
        return _views(blobIds);
    }

    /// @notice A page of the journal, with each blob's current state. An empty page is the last.
    function journal(uint256 skip) external view returns (bytes32[] memory blobIds, BlobView[] memory views) {
        blobIds = new bytes32[](_pageLength(_journal.length, skip));
        for (uint256 i = 0; i < blobIds.length; ++i) blobIds[i] = _journal[skip + i];
        views = _views(blobIds);
    }

    /// @notice A registration, all zeros if there is none, and the epoch and block it was read in.
    function registration(uint64 number) public view returns (Observed memory) {
        Registration storage entry = _registrations[number];
        return Observed(entry, number, _blobs[entry.blobId].invalidIn != 0, STAKING.epoch(), uint64(block.number));
    }

    /// @notice Like `registration`, for the one that an owner's writes of a blob resume. That is the latest
    /// one that the owner made for itself while the one before was not live.
    function latestRegistration(address owner, bytes32 blobId) external view returns (Observed memory) {
        return registration(_latestOf[owner][blobId]);
    }

    /// @notice A registration's attributes, in no order.
    function attributes(uint64 number) external view returns (Attributes.Entry[] memory) {
        return _attributes[number];
    }

    /// @notice A page of an owner's registrations, oldest first. An empty page is the last.
    function registrationsOf(
        address owner,
        uint256 skip
    ) external view returns (uint64[] memory numbers, Registration[] memory entries, bool[] memory invalid) {
        uint64[] storage owned = _owned[owner];
        numbers = new uint64[](_pageLength(owned.length, skip));
        entries = new Registration[](numbers.length);
        invalid = new bool[](numbers.length);
        for (uint256 i = 0; i < numbers.length; ++i) {
            numbers[i] = owned[skip + i];
            entries[i] = _registrations[numbers[i]];
            invalid[i] = _blobs[entries[i].blobId].invalidIn != 0;
        }
    }

    /// @notice The blobs that the open round samples from, among the 1,024 registrations after the first
    /// `skip`. They were certified before this epoch and live at the round's start, so no later transaction
    /// changes the answer.
    function challengeable(uint64 skip) external view returns (Order[] memory found, uint64 total, bytes32 id) {
        Challenges.Round memory round = CHALLENGES.round();
        uint64 epochStart = STAKING.epochStart();
        Order[] memory all = new Order[](SCAN);
        uint256 count = 0;
        for (uint64 number = skip + 1; number <= skip + SCAN && number <= registrationCount; ++number) {
            Registration storage entry = _registrations[number];
            if (entry.certifiedAt == 0 || entry.certifiedAt >= epochStart || entry.endEpoch <= round.epoch) continue;
            if (entry.deletedAt != 0 && entry.deletedAt < round.start) continue;
            uint64 invalidIn = _blobs[entry.blobId].invalidIn;
            if (invalidIn != 0 && invalidIn < round.openedIn) continue;
            all[count] = Order(entry.blobId, entry.length);
            ++count;
        }
        found = new Order[](count);
        for (uint256 i = 0; i < count; ++i) found[i] = all[i];
        return (found, registrationCount, round.id);
    }

    /// @notice The state of the current epoch: its times, its price, its handover and its challenge.
    function clock() external view returns (Clock memory) {
        return
            Clock({
                epoch: STAKING.epoch(),
                settled: STAKING.settled(),
                ready: STAKING.ready(),
                seating: STAKING.seating(),
                round: CHALLENGES.round(),
                epochEnd: STAKING.epochEnd(),
                due: STAKING.due(),
                time: uint64(block.timestamp),
                journalLength: uint64(_journal.length),
                price: STAKING.price(),
                capacity: STAKING.capacity(),
                used: _sold.current
            });
    }

    /// @notice The settings that were fixed at deployment.
    function parameters() external view returns (Parameters memory) {
        return
            Parameters({
                staking: address(STAKING),
                epochSeconds: STAKING.EPOCH_SECONDS(),
                maxEpochs: MAX_EPOCHS,
                challenges: address(CHALLENGES),
                sample: CHALLENGES.SAMPLE(),
                shards: uint16(SHARDS),
                minStake: STAKING.MIN_STAKE(),
                insurance: INSURANCE
            });
    }

    /// @notice The bytes that all shards together keep of a blob: two slivers and a header each.
    function storedSize(uint64 length) public view returns (uint64) {
        uint256 rows = SHARDS - 2 * FAULTY;
        uint256 columns = SHARDS - FAULTY;
        uint256 symbol = _evenQuotient(length == 0 ? 1 : length, rows * columns);
        require(symbol <= MAX_SYMBOL_SIZE, BlobTooLarge());
        uint256 depth = 0;
        while (1 << depth < SHARDS) ++depth;
        uint256 header = 8 + 64 + _evenQuotient(64 * SHARDS, rows) + 2 * 32 * depth;
        return uint64(SHARDS * (header + (rows + columns) * symbol));
    }

    function _register(Order calldata order, uint32 endEpoch, bool permanent, address owner) private {
        (uint32 epoch, bytes32 blobId) = (STAKING.epoch(), order.blobId);
        uint64 number = ++registrationCount;
        // An owner's writes must not resume a registration that someone else made, since its length may be
        // false.
        if (owner == msg.sender && !_isLive(_registrations[_latestOf[owner][blobId]], epoch)) {
            _latestOf[owner][blobId] = number;
        }
        Registration storage entry = _registrations[number];
        entry.blobId = blobId;
        entry.owner = owner;
        entry.length = order.length;
        entry.startEpoch = epoch;
        entry.endEpoch = endEpoch;
        entry.permanent = permanent;
        _owned[owner].push(number);
        _blobs[blobId].pending.add(_liveUntil(entry));
        _blobs[blobId].deleted = false;
        emit Registered(blobId, number);
    }

    function _certify(Certificate calldata certificate) private {
        (Registration storage entry, uint32 epoch) = _live(certificate.number);
        require(entry.certifiedAt == 0, AlreadyCertified());
        require(certificate.signedIn == epoch, WrongEpoch(epoch));
        bytes memory body = abi.encodePacked(certificate.number, entry.blobId);
        STAKING.checkSigned("floe/stored/1", body, SHARDS - FAULTY, certificate.signers, certificate.signature);

        _blobs[entry.blobId].pending.remove(_liveUntil(entry), epoch);
        entry.certifiedAt = uint64(block.timestamp);
        if (epoch > entry.startEpoch) entry.gift = ++entry.endEpoch - 1;
        _addCertified(entry);
        (_blobs[entry.blobId].length, _blobs[entry.blobId].certifiedIn) = (entry.length, epoch);
        _journal.push(entry.blobId);
        emit Certified(entry.blobId, certificate.number);
    }

    function _addCertified(Registration storage entry) private {
        Blob storage all = _blobs[entry.blobId];
        all.certified.add(entry.endEpoch);
        if (entry.permanent && entry.endEpoch > all.permanentUntil) {
            (all.permanentUntil, all.permanentIn) = (entry.endEpoch, uint48(block.number));
        }
    }

    function _live(uint64 number) private view returns (Registration storage entry, uint32 epoch) {
        entry = _registrations[number];
        epoch = STAKING.epoch();
        require(_isLive(entry, epoch), NotLive());
        require(_blobs[entry.blobId].invalidIn == 0, Invalid());
    }

    function _views(bytes32[] memory blobIds) private view returns (BlobView[] memory views) {
        uint32 epoch = STAKING.epoch();
        views = new BlobView[](blobIds.length);
        for (uint256 i = 0; i < views.length; ++i) {
            Blob storage all = _blobs[blobIds[i]];
            views[i] = BlobView({
                epoch: epoch,
                registrationCount: registrationCount,
                certifiedUntil: all.certified.last,
                pendingUntil: all.pending.last,
                permanentUntil: all.permanentUntil,
                certifiedIn: all.certifiedIn,
                length: all.length,
                invalidIn: all.invalidIn,
                permanentIn: all.permanentIn,
                deleted: all.deleted
            });
        }
    }

    function _isLive(Registration storage entry, uint32 epoch) private view returns (bool) {
        return entry.owner != address(0) && entry.deletedAt == 0 && epoch < _liveUntil(entry);
    }

    /// @dev An uncertified registration stays live for one more epoch, since `certify` may still add that.
    function _liveUntil(Registration storage entry) private view returns (uint32) {
        return entry.certifiedAt == 0 ? entry.endEpoch + 1 : entry.endEpoch;
    }

    /// @dev The quotient, rounded up to an even number.
    function _evenQuotient(uint256 dividend, uint256 divisor) private pure returns (uint256) {
        return 2 * ((dividend + 2 * divisor - 1) / (2 * divisor));
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Attributes} from "./Attributes.sol";
import {Challenges} from "./Challenges.sol";
import {FloeState} from "./FloeState.sol";
import {Ranges} from "./Ranges.sol";
import {Staking} from "./Staking.sol";
import {StakingState} from "./StakingState.sol";

/// @title The extension of `Floe`: its views, its initialisation, and the attributes of registrations
/// @notice Every answer has the form that version 1 gave it. `Clock` and `Parameters` have further fields at
/// their ends, which a reader for version 1 ignores.
contract FloeViews is FloeState {
    using Attributes for Attributes.Entry[];
    using Ranges for Ranges.List;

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
        /// In version 1, the free epoch that a late certification added. It is always 0 here.
        uint32 gift;
    }

    struct Observed {
        Registration entry;
        uint64 number;
        bool invalid;
        uint32 epoch;
        uint64 height;
    }

    struct BlobView {
        uint32 epoch;
        uint64 registrationCount;
        uint32 certifiedUntil;
        /// One more than the end of the last uncertified term. It is after `epoch` only while that is live.
        uint32 pendingUntil;
        uint32 permanentUntil;
        uint32 certifiedIn;
        uint64 length;
        uint64 invalidIn;
        uint48 permanentIn;
        bool deleted;
    }

    // The order of these fields is that of version 1, and they are never in storage.
    // solhint-disable-next-line gas-struct-packing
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
        uint128 writeFee;
        uint256 present;
        uint64 presenceFrom;
        bool hasReturned;
        Challenges.Details challenge;
    }

    // solhint-disable-next-line gas-struct-packing
    struct Parameters {
        address staking;
        uint64 epochSeconds;
        uint32 maxEpochs;
        address challenges;
        uint32 sample;
        uint16 shards;
        uint256 minStake;
        address insurance;
        uint32 version;
        address names;
        address governance;
    }

    uint32 private constant VERSION = 2;
    uint64 private constant SCAN = 1024;

    error NotOwner();
    error NotLive();
    error Invalid();
    error NothingGiven();

    /// @notice Sets up a new proxy, in the transaction that creates it.
    function initialize(Staking staking, Challenges challenges, address insurance, address names, address governance) external initializer {
        require(insurance != address(0) && names != address(0) && governance != address(0), NothingGiven());
        (_staking, _shards, _challenges) = (staking, staking.SHARDS(), challenges);
        (_insurance, _names, _governance) = (insurance, names, governance);
    }

    /// @notice Sets attributes of a live registration. An empty value removes its key.
    function setAttributes(uint64 number, Attributes.Entry[] calldata changes) external {
        (Entry storage entry, bytes32 blobId) = _entry(number);
        require(_isLive(entry, _staking.epoch()), NotLive());
        require(!_isInvalid(entry, blobId), Invalid());
        require(_batchOf(entry).owner == msg.sender, NotOwner());
        for (uint256 i = 0; i < changes.length; ++i) _attributes[number].set(changes[i]);
    }

    /// @notice A registration's attributes, in no order.
    function attributes(uint64 number) external view returns (Attributes.Entry[] memory) {
        return _attributes[number];
    }

    /// @notice The combined state of each blob's registrations.
    function blobs(bytes32[] calldata blobIds) external view returns (BlobView[] memory views) {
        return _views(blobIds);
    }

    /// @notice A page of the journal, with each blob's current state. An empty page is the last.
    function journal(uint256 skip) external view returns (bytes32[] memory blobIds, BlobView[] memory views) {
        uint64[] memory numbers = _journal.page(skip, MAX_BATCH);
        blobIds = new bytes32[](numbers.length);
        for (uint256 i = 0; i < blobIds.length; ++i) blobIds[i] = _blobIds[numbers[i]];
        views = _views(blobIds);
    }

    /// @notice A registration, all zeros if there is none, and the epoch and block it was read in.
    function registration(uint64 number) external view returns (Observed memory) {
        return _observe(number, _staking.epoch());
    }

    /// @notice Like `registration`, for the one that an owner's writes of a blob resume. That is the latest
    /// one that the owner made for itself while the one before was not live.
    function latestRegistration(address owner, bytes32 blobId) external view returns (Observed memory) {
        return _observe(_latest(owner, blobId), _staking.epoch());
    }

    /// @notice Like `latestRegistration`, for several blobs.
    function latestRegistrations(address owner, bytes32[] calldata blobIds) external view returns (Observed[] memory found) {
        uint32 epoch = _staking.epoch();
        found = new Observed[](blobIds.length);
        for (uint256 i = 0; i < found.length; ++i) found[i] = _observe(_latest(owner, blobIds[i]), epoch);
    }

    /// @notice A page of an owner's registrations, oldest first. An empty page is the last.
    function registrationsOf(
        address owner,
        uint256 skip
    ) external view returns (uint64[] memory numbers, Registration[] memory entries, bool[] memory invalid) {
        uint32 epoch = _staking.epoch();
        numbers = _owned[owner].page(skip, MAX_BATCH);
        (entries, invalid) = (new Registration[](numbers.length), new bool[](numbers.length));
        for (uint256 i = 0; i < numbers.length; ++i) {
            Observed memory seen = _observe(numbers[i], epoch);
            (entries[i], invalid[i]) = (seen.entry, seen.invalid);
        }
    }

    /// @notice A page of a wallet's resources, in no order. Some may have ended.
    function resourcesOf(address owner, uint256 skip) external view returns (Resource[] memory page, uint256 total, uint32 epoch) {
        Resource[] storage held = _held[owner];
        uint256 rest = held.length > skip ? held.length - skip : 0;
        page = new Resource[](rest < MAX_BATCH ? rest : MAX_BATCH);
        for (uint256 i = 0; i < page.length; ++i) page[i] = held[skip + i];
        return (page, held.length, _staking.epoch());
    }

    /// @notice The blobs that were certified before this epoch and live at the start of its first round, among the
    /// 1,024 registrations after the first `skip`. Version 1 samples from just these. Here every round also samples
    /// from newer blobs, and nodes list them from their own index.
    function challengeable(uint64 skip) external view returns (Order[] memory found, uint64 total, bytes32 id) {
        Challenges.Round memory round = _challenges.round();
        Order[] memory all = new Order[](SCAN);
        uint256 count = 0;
        for (uint64 number = skip + 1; number <= skip + SCAN && number <= _registrationCount; ++number) {
            (Entry storage entry, bytes32 blobId) = _entry(number);
            if (entry.certifiedIn == 0 || entry.certifiedIn >= round.epoch || entry.endEpoch <= round.epoch) continue;
            if (entry.state == State.Deleted && entry.changedAt < round.start) continue;
            if (_isInvalid(entry, blobId)) continue;
            all[count] = Order(blobId, entry.length);
            ++count;
        }
        found = new Order[](count);
        for (uint256 i = 0; i < count; ++i) found[i] = all[i];
        return (found, _registrationCount, round.id);
    }

    /// @notice The state of the current epoch: its times, its prices, its handover and its challenge.
    function clock() external view returns (Clock memory state) {
        StakingState.Market memory market = _staking.market();
        (state.epoch, state.price, state.writeFee, state.capacity) = (market.epoch, market.price, market.writeFee, market.capacity);
        (state.settled, state.epochEnd, state.due) = (_staking.settled(), _staking.epochEnd(), _staking.due());
        (state.ready, state.present, state.presenceFrom) = (_staking.ready(), _staking.present(), _staking.presenceFrom());
        (state.time, state.journalLength, state.hasReturned) = (uint64(block.timestamp), uint64(_journal.length()), _staking.hasReturned());
        (state.used, state.seating, state.round) = (uint128(_sold.current.size), _staking.seating(), _challenges.round());
        state.challenge = _challenges.details();
        if (state.due < state.challenge.appealsUntil) state.due = state.challenge.appealsUntil;
    }

    /// @notice The network's settings, and its other contracts.
    function parameters() external view returns (Parameters memory) {
        StakingState.Settings memory settings = _staking.settings();
        return
            Parameters({
                staking: address(_staking),
                epochSeconds: settings.epochSeconds,
                maxEpochs: LONGEST_TERM,
                challenges: address(_challenges),
                sample: settings.sample,
                shards: _shards,
                minStake: settings.minStake,
                insurance: _insurance,
                version: VERSION,
                names: _names,
                governance: _governance
            });
    }

    /// @notice The bytes that all shards together keep of a blob: two slivers and a header each.
    function storedSize(uint64 length) external view returns (uint64) {
        return _storedSize(_geometry(), length);
    }

    /// @notice The number of the last registration. Numbers start at 1, and none is ever removed.
    function registrationCount() external view returns (uint64) {
        return _registrationCount;
    }

    /// @notice The number of the last resource. Numbers start at 1, and none is used twice.
    function resourceCount() external view returns (uint64) {
        return _resourceCount;
    }

    // These were constants in version 1, and keep their names.
    /* solhint-disable func-name-mixedcase */

    /// @notice The contract with the nodes and the committee.
    function STAKING() external view returns (Staking) {
        return _staking;
    }

    /// @notice The contract with the storage challenges.
    function CHALLENGES() external view returns (Challenges) {
        return _challenges;
    }

    /// @notice The contract with insured storage, which shares no state with this one.
    function INSURANCE() external view returns (address) {
        return _insurance;
    }

    /// @notice How far past the current epoch a term may end.
    function MAX_EPOCHS() external pure returns (uint32) {
        return LONGEST_TERM;
    }

    /* solhint-enable func-name-mixedcase */

    function _latest(address owner, bytes32 blobId) private view returns (uint64) {
        Entry storage first = _firstEntries[blobId];
        if (first.hasSummary) return _summaries[blobId].latestOf[owner];
        return _batchOf(first).owner == owner ? first.number : 0;
    }

    function _observe(uint64 number, uint32 epoch) private view returns (Observed memory seen) {
        (Entry storage entry, bytes32 blobId) = _entry(number);
        (seen.number, seen.epoch, seen.height) = (number, epoch, uint64(block.number));
        if (entry.number == 0) return seen;
        (Batch storage batch, Registration memory shown) = (_batchOf(entry), seen.entry);
        (shown.blobId, shown.owner, shown.length) = (blobId, batch.owner, entry.length);
        (shown.startEpoch, shown.endEpoch, shown.certifiedAt) = (batch.startEpoch, entry.endEpoch, entry.certifiedAt);
        shown.deletedAt = entry.state == State.Deleted ? entry.changedAt : 0;
        shown.permanent = batch.permanent || entry.state == State.Permanent;
        // Readers take an uncertified registration for live during its end epoch, as it is in version 1.
        if (entry.state == State.Pending && epoch == entry.endEpoch && !_isLive(entry, epoch)) --shown.endEpoch;
        seen.invalid = _isInvalid(entry, blobId);
    }

    function _views(bytes32[] memory blobIds) private view returns (BlobView[] memory views) {
        uint32 epoch = _staking.epoch();
        views = new BlobView[](blobIds.length);
        for (uint256 i = 0; i < views.length; ++i) {
            (BlobView memory shown, Entry storage first) = (views[i], _firstEntries[blobIds[i]]);
            (shown.epoch, shown.registrationCount) = (epoch, _registrationCount);
            if (first.hasSummary) _showSummary(shown, _summaries[blobIds[i]]);
            else if (first.number != 0) _showEntry(shown, first);
            if (shown.pendingUntil != 0 && shown.pendingUntil != epoch) ++shown.pendingUntil;
        }
    }

    function _showSummary(BlobView memory shown, Summary storage all) private view {
        (shown.certifiedUntil, shown.pendingUntil) = (all.certified.last, all.pending.last);
        (shown.permanentUntil, shown.permanentIn) = (all.permanentUntil, all.permanentIn);
        (shown.certifiedIn, shown.length) = (all.certifiedIn, all.length);
        (shown.invalidIn, shown.deleted) = (all.invalidIn, all.deleted);
    }

    function _showEntry(BlobView memory shown, Entry storage entry) private view {
        if (entry.certifiedIn != 0) (shown.certifiedIn, shown.length) = (entry.certifiedIn, entry.length);
        if (entry.state == State.Deleted) shown.deleted = true;
        else if (entry.state == State.Pending) shown.pendingUntil = _liveUntil(entry);
        else shown.certifiedUntil = entry.endEpoch;
        if (entry.state == State.Permanent) (shown.permanentUntil, shown.permanentIn) = (entry.endEpoch, entry.changedAt);
    }
}

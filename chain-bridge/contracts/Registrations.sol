// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Ranges} from "./Ranges.sol";
import {Resources} from "./Resources.sol";
import {StakingState} from "./StakingState.sol";
import {Terms} from "./Terms.sol";

/// @title Making registrations, extending them and ending them early
/// @notice A term ends when its end epoch begins. `register` and the extensions revert if they are repeated,
/// so a client that has lost track of a transaction can send it again and never pays twice.
abstract contract Registrations is Resources {
    using Ranges for Ranges.List;
    using Terms for Terms.Set;

    /// @notice A blob was registered, so nodes take its slivers.
    event Registered(bytes32 indexed blobId, uint64 indexed registration);
    /// @notice A registration got a later end, or became permanent.
    event Extended(bytes32 indexed blobId, uint64 indexed registration);
    /// @notice A registration was ended early by its owner.
    event Deleted(bytes32 indexed blobId, uint64 indexed registration);

    error BatchTooLarge(uint256 most);
    error NotOwner();
    error AlreadyRegistered(uint64 registration);
    error NotLive();
    error NotCertified();
    error AlreadyExtended();
    error Permanent();
    error Invalid();

    /// @notice Registers up to 256 blobs for `epochs` epochs, all or none. Their storage comes from `parts`
    /// of the caller's resources, and the value sent buys the rest and pays the write fee.
    function register(Order[] calldata orders, uint32 epochs, bool permanent, Resource[] calldata parts) external payable {
        _register(orders, epochs, permanent, parts, msg.sender, false);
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
        Order[] memory orders = new Order[](1);
        orders[0] = order;
        _register(orders, epochs, permanent, parts, owner, true);
    }

    /// @notice Moves a certified registration's end to `endEpoch`, makes it permanent, or both. It is paid
    /// for like `register`, but needs no free capacity and no write fee. Anyone may move the end, but only
    /// the owner may make it permanent.
    function extend(uint64 number, uint32 endEpoch, bool permanent, Resource[] calldata parts) external payable {
        _extend(_listOf(number), endEpoch, permanent, parts);
    }

    /// @notice Like `extend`, for up to 256 registrations, all or none.
    function extendBatch(uint64[] calldata numbers, uint32 endEpoch, bool permanent, Resource[] calldata parts) external payable {
        _extend(numbers, endEpoch, permanent, parts);
    }

    /// @notice Ends a registration early, and gives the later epochs of its term back as a resource. The
    /// current epoch is used up, since the nodes have stored the blob in it. A permanent registration can't
    /// be ended once it is certified.
    function deleteBlob(uint64 number) external {
        _delete(_listOf(number));
    }

    /// @notice Like `deleteBlob`, for up to 256 registrations, all or none. Neighbours in the list that end
    /// together give back one resource.
    function deleteBatch(uint64[] calldata numbers) external {
        _delete(numbers);
    }

    /// @dev Notes a certified entry's term in its blob's summary.
    function _addCertified(Summary storage all, Entry storage entry) internal {
        all.certified.add(entry.endEpoch);
        if (entry.state == State.Permanent && entry.endEpoch > all.permanentUntil) {
            (all.permanentUntil, all.permanentIn) = (entry.endEpoch, entry.changedAt);
        }
    }

    /// @dev A blob's summary, which is made from its only entry if it has none yet.
    function _summarise(bytes32 blobId) internal returns (Summary storage all) {
        Entry storage only = _firstEntries[blobId];
        all = _summaries[blobId];
        if (only.number == 0 || only.hasSummary) return all;
        only.hasSummary = true;
        all.latestOf[_batchOf(only).owner] = only.number;
        if (only.certifiedIn != 0) (all.certifiedIn, all.length) = (only.certifiedIn, only.length);
        if (only.state == State.Deleted) all.deleted = true;
        else if (only.state == State.Pending) all.pending.add(_liveUntil(only));
        else _addCertified(all, only);
    }

    function _liveEntry(uint64 number, uint32 epoch) internal view returns (Entry storage entry, bytes32 blobId) {
        (entry, blobId) = _entry(number);
        require(_isLive(entry, epoch), NotLive());
        require(!_isInvalid(entry, blobId), Invalid());
    }

    function _register(
        Order[] memory orders,
        uint32 epochs,
        bool permanent,
        Resource[] calldata parts,
        address owner,
        bool mayRepeat
    ) private {
        require(orders.length <= MAX_BATCH, BatchTooLarge(MAX_BATCH));
        (StakingState.Market memory market, Geometry memory geometry) = (_marketFor(epochs), _geometry());
        uint64 size = 0;
        for (uint256 i = 0; i < orders.length; ++i) size += _storedSize(geometry, orders[i].length);
        _payForWrite(size, epochs, parts, market);

        uint40 first = _registrationCount + 1;
        _registrationCount += uint40(orders.length);
        _batches[first] = Batch(owner, market.epoch, permanent, market.nearEpochEnd);
        _owned[owner].append(first, orders.length);
        // A new entry is pending, and its times are 0.
        // slither-disable-next-line uninitialized-local
        Entry memory entry;
        entry.endEpoch = market.epoch + epochs;
        for (uint256 i = 0; i < orders.length; ++i) {
            bytes32 blobId = orders[i].blobId;
            (entry.number, entry.length, entry.offset) = (first + uint40(i), uint40(orders[i].length), uint8(i));
            _blobIds[entry.number] = blobId;
            entry.hasSummary = _firstEntries[blobId].number != 0 || owner != msg.sender;
            if (entry.hasSummary) _addWithSummary(blobId, entry, market.epoch, mayRepeat);
            else _firstEntries[blobId] = entry;
            emit Registered(blobId, entry.number);
        }
    }

    function _addWithSummary(bytes32 blobId, Entry memory entry, uint32 epoch, bool mayRepeat) private {
        Summary storage all = _summarise(blobId);
        require(all.invalidIn == 0, Invalid());
        (Entry storage latest, ) = _entry(all.latestOf[msg.sender]);
        bool isTaken = _isLive(latest, epoch);
        require(mayRepeat || !isTaken, AlreadyRegistered(latest.number));

        if (_firstEntries[blobId].number == 0) _firstEntries[blobId] = entry;
        else _laterEntries[entry.number] = entry;
        (Entry storage added, ) = _entry(entry.number);
        // An owner's writes must not resume a registration that someone else made, since its length may be
        // false.
        if (!isTaken && _batchOf(added).owner == msg.sender) all.latestOf[msg.sender] = entry.number;
        all.pending.add(_liveUntil(added));
        all.deleted = false;
    }

    function _extend(uint64[] memory numbers, uint32 endEpoch, bool permanent, Resource[] calldata parts) private {
        require(numbers.length <= MAX_BATCH, BatchTooLarge(MAX_BATCH));
        (StakingState.Market memory market, Geometry memory geometry) = (_staking.market(), _geometry());
        uint32 epoch = market.epoch;
        require(endEpoch <= epoch + LONGEST_TERM, BadTerm(LONGEST_TERM));
        int256[] memory steps = new int256[](endEpoch > epoch ? endEpoch - epoch + 1 : 1);
        uint64 total = 0;
        for (uint256 i = 0; i < numbers.length; ++i) {
            (uint32 before, uint40 length) = _extendOne(numbers[i], endEpoch, permanent, epoch);
            uint64 size = _storedSize(geometry, length);
            // A live term ends after this epoch, and 256 blobs take far less than 2^64 bytes.
            unchecked {
                steps[before - epoch] += int128(uint128(size));
                total += size;
            }
        }
        steps[steps.length - 1] -= int128(uint128(total));
        _useParts(steps, parts, epoch);
        uint256 due = _sell(steps, market);
        require(msg.value == due, WrongPayment(due));
    }

    function _extendOne(uint64 number, uint32 endEpoch, bool permanent, uint32 epoch) private returns (uint32 before, uint40 length) {
        (Entry storage entry, bytes32 blobId) = _liveEntry(number, epoch);
        State state = entry.state;
        (before, length) = (entry.endEpoch, entry.length);
        bool makesPermanent = permanent && state != State.Permanent;
        require(!makesPermanent || _batchOf(entry).owner == msg.sender, NotOwner());
        require(state != State.Pending, NotCertified());
        require(endEpoch > before || (endEpoch == before && makesPermanent), AlreadyExtended());

        entry.endEpoch = endEpoch;
        if (permanent || state == State.Permanent) (entry.state, entry.changedAt) = (State.Permanent, uint48(block.number));
        if (entry.hasSummary) {
            _addCertified(_summaries[blobId], entry);
            _summaries[blobId].certified.remove(before, epoch);
        }
        emit Extended(blobId, number);
    }

    function _delete(uint64[] memory numbers) private {
        require(numbers.length <= MAX_BATCH, BatchTooLarge(MAX_BATCH));
        (uint32 epoch, Geometry memory geometry) = (_staking.epoch(), _geometry());
        (uint64 size, uint32 end) = (0, 0);
        for (uint256 i = 0; i < numbers.length; ++i) {
            Entry storage entry = _deleteOne(numbers[i], epoch);
            if (entry.endEpoch != end) {
                _grant(size, epoch + 1, end, epoch);
                (size, end) = (0, entry.endEpoch);
            }
            size += _storedSize(geometry, entry.length);
        }
        _grant(size, epoch + 1, end, epoch);
        _journal.appendAll(numbers, numbers.length);
    }

    function _deleteOne(uint64 number, uint32 epoch) private returns (Entry storage entry) {
        bytes32 blobId;
        (entry, blobId) = _liveEntry(number, epoch);
        require(_batchOf(entry).owner == msg.sender, NotOwner());
        require(entry.state != State.Permanent, Permanent());
        if (entry.hasSummary) {
            Summary storage all = _summaries[blobId];
            (entry.state == State.Pending ? all.pending : all.certified).remove(_liveUntil(entry), epoch);
            all.deleted = all.certified.last <= epoch && all.pending.last <= epoch;
        }
        (entry.state, entry.changedAt) = (State.Deleted, uint48(block.timestamp));
        emit Deleted(blobId, number);
    }

    function _listOf(uint64 number) private pure returns (uint64[] memory numbers) {
        numbers = new uint64[](1);
        numbers[0] = number;
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Extensible} from "./Extensible.sol";
import {Ranges} from "./Ranges.sol";
import {Registrations} from "./Registrations.sol";
import {Schedule} from "./Schedule.sol";
import {Staking} from "./Staking.sol";
import {Terms} from "./Terms.sol";

/// @title The registrations and certificates of blobs, and the end of an epoch
/// @notice The address of this contract's proxy names a network. Its views are in `FloeViews`.
contract Floe is Registrations, Extensible {
    using Ranges for Ranges.List;
    using Schedule for Schedule.Sum;
    using Terms for Terms.Set;

    /// A quorum's acknowledgements of a registration.
    struct Certificate {
        uint64 number;
        uint32 signedIn;
        bytes signers;
        bytes32[8] signature;
    }

    /// What one transaction has done so far with its certificates. It is never in storage.
    // solhint-disable-next-line gas-struct-packing
    struct Certifying {
        uint32 epoch;
        /// The first `count` of these are the registrations that it has certified.
        uint64[] numbers;
        uint256 count;
        /// Whether any registration was certified, by this transaction or an earlier one.
        bool hasAny;
    }

    /// @notice A quorum of shards holds the blob.
    event Certified(bytes32 indexed blobId, uint64 indexed registration);
    /// @notice More than `f` shards have seen proof that the blob is encoded inconsistently.
    event Invalidated(bytes32 indexed blobId);

    error WrongEpoch(uint32 current);

    constructor(address views) Extensible(views) {}

    /// @notice Ends epoch `current` once that is due, and pays its committee what was paid for the epoch.
    /// Anyone may call it, and is repaid for the gas. If there are penalties to apply, or the committee is
    /// large, a call does only a part and has to be repeated.
    // `Staking` is this network's own contract, and calls back only with the gas stipend.
    // slither-disable-next-line reentrancy-eth,reentrancy-benign
    function advanceEpoch(uint32 current) external {
        uint256 gas = gasleft();
        (uint256 passed, uint256 withholding, uint64 appealsUntil) = _challenges.outcome();
        require(block.timestamp >= appealsUntil, Staking.EpochNotDue());
        if (!_staking.punish(current, passed)) {
            uint128 fees = uint128(_sold.current.fees + _feeBalance);
            uint128 capacity = _staking.capacity();
            if (_staking.advance{value: fees}(passed, withholding)) _enter(current + 1, capacity);
            else _feeBalance = -_sold.current.fees;
        }
        _staking.repayGas(msg.sender, gas - gasleft());
    }

    /// @notice Records that a quorum of shards acknowledged each of some registrations in the current epoch.
    /// Anyone may call it. Registrations that are certified already or have ended are passed over, so that
    /// nobody can make it revert by being first with one. It reverts only if none of them is certified.
    function certify(Certificate[] calldata certificates) external {
        Certifying memory progress = _beginCertifying(certificates.length);
        for (uint256 i = 0; i < certificates.length; ++i) {
            Certificate calldata certificate = certificates[i];
            (Entry storage entry, bytes32 blobId) = _entry(certificate.number);
            if (!_certify(entry, blobId, progress)) continue;
            require(certificate.signedIn == progress.epoch, WrongEpoch(progress.epoch));
            bytes memory body = abi.encodePacked(certificate.number, blobId);
            // One bad signature is meant to revert the whole call.
            // slither-disable-next-line calls-loop
            _staking.checkSigned("floe/stored/1", body, _quorum(), certificate.signers, certificate.signature);
        }
        if (certificates.length != 0) _endCertifying(progress, certificates[0].number);
    }

    /// @notice Like `certify`, with one signature for up to 256 registrations. The quorum has signed a running
    /// hash over the number, the blob and the length of each.
    function certifyBatch(uint64[] calldata numbers, uint32 signedIn, bytes calldata signers, bytes32[8] calldata signature) external {
        require(numbers.length != 0, NothingGiven());
        (Certifying memory progress, bytes32 digest) = (_beginCertifying(numbers.length), 0);
        for (uint256 i = 0; i < numbers.length; ++i) {
            (Entry storage entry, bytes32 blobId) = _entry(numbers[i]);
            digest = keccak256(abi.encodePacked(digest, numbers[i], blobId, uint64(entry.length)));
            _certify(entry, blobId, progress);
        }
        if (progress.count != 0) {
            require(signedIn == progress.epoch, WrongEpoch(progress.epoch));
            _staking.checkSigned("floe/batch/1", abi.encodePacked(digest), _quorum(), signers, signature);
        }
        _endCertifying(progress, numbers[0]);
    }

    /// @notice Marks a blob invalid for good, on the signatures of more than `f` shards. Anyone may call it.
    /// Every registration of the blob ends, permanent ones too, with no refund.
    function invalidate(bytes32 blobId, uint32 signedIn, bytes calldata signers, bytes32[8] calldata signature) external {
        (Summary storage all, uint32 epoch) = (_summarise(blobId), _staking.epoch());
        require(all.invalidIn == 0, Invalid());
        require(signedIn == epoch, WrongEpoch(epoch));
        require(_firstEntries[blobId].number != 0, NotLive());
        _staking.checkSigned("floe/invalid/1", abi.encodePacked(blobId), _shards - _quorum() + 1, signers, signature);
        all.invalidIn = uint64(block.number);
        _journal.append(_firstEntries[blobId].number, 1);
        emit Invalidated(blobId);
    }

    /// @dev Moves the accounts on to a new epoch. `capacity` is that of the epoch before.
    function _enter(uint32 epoch, uint128 capacity) private {
        _sold.enter(epoch);
        (uint128 sold, uint128 limit) = (uint128(_sold.current.size), _reserved > capacity ? _reserved : capacity);
        (_feeBalance, _reserved) = (0, sold < limit ? sold : limit);
    }

    function _beginCertifying(uint256 most) private view returns (Certifying memory) {
        require(most <= MAX_BATCH, BatchTooLarge(MAX_BATCH));
        return Certifying(_staking.epoch(), new uint64[](most), 0, false);
    }

    function _endCertifying(Certifying memory progress, uint64 firstNumber) private {
        // With nothing certified, every registration has ended, and this reverts with the first one's cause.
        if (!progress.hasAny) _liveEntry(firstNumber, progress.epoch);
        _journal.appendAll(progress.numbers, progress.count);
    }

    /// @dev Certifies an entry that waits for it, and returns whether it did. The caller checks the signature.
    function _certify(Entry storage entry, bytes32 blobId, Certifying memory progress) private returns (bool) {
        uint32 epoch = progress.epoch;
        if (!_isLive(entry, epoch) || _isInvalid(entry, blobId)) return false;
        progress.hasAny = true;
        if (entry.state != State.Pending) return false;

        Summary storage all = _summaries[blobId];
        if (entry.hasSummary) all.pending.remove(_liveUntil(entry), epoch);
        Batch storage batch = _batchOf(entry);
        if (batch.nearEpochEnd && epoch == batch.startEpoch + 1) _postponeTerm(entry, epoch);
        (entry.certifiedAt, entry.certifiedIn, entry.state) = (uint40(block.timestamp), epoch, State.Certified);
        if (batch.permanent) (entry.state, entry.changedAt) = (State.Permanent, uint48(block.number));
        if (entry.hasSummary) {
            _addCertified(all, entry);
            (all.length, all.certifiedIn) = (entry.length, epoch);
        }
        progress.numbers[progress.count] = entry.number;
        ++progress.count;
        emit Certified(blobId, entry.number);
        return true;
    }

    /// @dev Lets a term begin with the epoch of its certification, after an epoch change has caught its
    /// upload. The writer then has what it would have got by registering an hour later, and no more.
    function _postponeTerm(Entry storage entry, uint32 epoch) private {
        int256 size = int128(uint128(_storedSize(_geometry(), entry.length)));
        _sold.shift(size, 0, entry.endEpoch, epoch);
        _sold.shift(-size, 0, ++entry.endEpoch, epoch);
    }

    function _quorum() private view returns (uint256) {
        return _shards - (_shards - 1) / 3;
    }
}

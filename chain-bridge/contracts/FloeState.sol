// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Initializable} from "@openzeppelin/contracts/proxy/utils/Initializable.sol";

import {Attributes} from "./Attributes.sol";
import {Challenges} from "./Challenges.sol";
import {Ranges} from "./Ranges.sol";
import {Schedule} from "./Schedule.sol";
import {Staking} from "./Staking.sol";
import {Terms} from "./Terms.sol";

/// @title The storage of `Floe` and `FloeViews`, and the rules for reading it
/// @notice It lives in a proxy, so a later version may only add variables at the end.
///
/// Most blobs are registered once, and then take two words: the ID under the registration's number, and the
/// entry under the ID. A blob gets a summary only with its second registration, or when it is marked invalid.
// solhint-disable-next-line max-states-count
abstract contract FloeState is Initializable {
    struct Order {
        bytes32 blobId;
        uint64 length;
    }

    /// Bytes over a run of epochs that a wallet owns, or a part of the resource with this number.
    struct Resource {
        uint64 number;
        uint64 size;
        uint32 startEpoch;
        uint32 endEpoch;
    }

    /// What the registrations of one transaction have in common.
    struct Batch {
        address owner;
        uint32 startEpoch;
        bool permanent;
        /// Whether it was made so near its epoch's end that its uploads may not finish in that epoch.
        bool nearEpochEnd;
    }

    enum State {
        Pending,
        Certified,
        Permanent,
        Deleted
    }

    /// One registration, in one word.
    // The linter counts an enum as a whole storage slot.
    // solhint-disable-next-line gas-struct-packing
    struct Entry {
        /// It is 0 if there is no such registration.
        uint40 number;
        uint40 length;
        uint32 endEpoch;
        /// The block time and the epoch of its certification, or 0.
        uint40 certifiedAt;
        uint32 certifiedIn;
        /// If it is deleted, the block time of that. If it is permanent, the block that last raised its end.
        uint48 changedAt;
        /// Its place in its batch.
        uint8 offset;
        State state;
        bool hasSummary;
    }

    /// The combined state of a blob's registrations. The blob lives until the last certified one ends.
    struct Summary {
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
        mapping(address owner => uint64 number) latestOf;
    }

    struct Geometry {
        /// The source symbols of a blob.
        uint256 symbols;
        uint256 headers;
        uint256 perSymbolByte;
    }

    uint32 internal constant LONGEST_TERM = 365;
    /// @dev The most blobs in one transaction, and in one page of a view.
    uint256 internal constant MAX_BATCH = 256;
    uint256 private constant MAX_SYMBOL_SIZE = 65_534;

    Staking internal _staking;
    uint16 internal _shards;
    uint40 internal _registrationCount;
    uint40 internal _resourceCount;
    Challenges internal _challenges;
    address internal _insurance;
    address internal _names;
    address internal _governance;

    Schedule.Sum internal _sold;
    /// @dev This epoch's write fees, less what has been paid out for the epoch already.
    int128 internal _feeBalance;
    /// @dev The bytes that were sold for this epoch within the capacity, which may have been voted down since.
    uint128 internal _reserved;
    mapping(address owner => Resource[]) internal _held;
    mapping(uint64 resource => uint256 index) internal _placeOf;

    mapping(uint64 firstNumber => Batch) internal _batches;
    mapping(uint64 number => bytes32) internal _blobIds;
    mapping(bytes32 blobId => Entry) internal _firstEntries;
    mapping(uint64 number => Entry) internal _laterEntries;
    mapping(bytes32 blobId => Summary) internal _summaries;
    mapping(address owner => Ranges.List) internal _owned;
    /// @dev A registration of the blob for every certification, deletion and invalidation. Nodes follow this
    /// instead of logs.
    Ranges.List internal _journal;
    mapping(uint64 number => Attributes.Entry[]) internal _attributes;

    error BlobTooLarge();

    constructor() {
        _disableInitializers();
    }

    function _entry(uint64 number) internal view returns (Entry storage entry, bytes32 blobId) {
        blobId = _blobIds[number];
        entry = _firstEntries[blobId];
        if (entry.number != number) entry = _laterEntries[number];
    }

    function _batchOf(Entry storage entry) internal view returns (Batch storage) {
        return _batches[entry.number - entry.offset];
    }

    /// @dev The epoch in which an entry that is not deleted stops being live. One that was made near an
    /// epoch's end can be certified throughout the next epoch, even if its term is a single epoch.
    function _liveUntil(Entry storage entry) internal view returns (uint32 end) {
        end = entry.endEpoch;
        if (entry.state != State.Pending) return end;
        Batch storage batch = _batchOf(entry);
        if (batch.nearEpochEnd && end == batch.startEpoch + 1) ++end;
    }

    function _isLive(Entry storage entry, uint32 epoch) internal view returns (bool) {
        return entry.state != State.Deleted && (epoch < entry.endEpoch || epoch < _liveUntil(entry));
    }

    function _isInvalid(Entry storage entry, bytes32 blobId) internal view returns (bool) {
        return entry.hasSummary && _summaries[blobId].invalidIn != 0;
    }

    /// @dev The bytes that all shards together keep of a blob, as two slivers and a header each, are
    /// `headers + perSymbolByte * symbol size`. This works out the parts that all blobs share.
    // The thresholds are whole numbers by definition.
    // slither-disable-next-line divide-before-multiply
    function _geometry() internal view returns (Geometry memory) {
        uint256 shards = _shards;
        (uint256 rows, uint256 columns) = (shards - 2 * ((shards - 1) / 3), shards - (shards - 1) / 3);
        uint256 depth = 0;
        while (1 << depth < shards) ++depth;
        uint256 header = 8 + 64 + _evenQuotient(64 * shards, rows) + 2 * 32 * depth;
        return Geometry(rows * columns, shards * header, shards * (rows + columns));
    }

    function _storedSize(Geometry memory geometry, uint64 length) internal pure returns (uint64) {
        uint256 symbol = _evenQuotient(length == 0 ? 1 : length, geometry.symbols);
        require(symbol <= MAX_SYMBOL_SIZE, BlobTooLarge());
        unchecked {
            return uint64(geometry.headers + geometry.perSymbolByte * symbol);
        }
    }

    /// @dev The quotient, rounded up to an even number. Both arguments fit in 64 bits.
    // The rounding is its purpose.
    // slither-disable-next-line divide-before-multiply
    function _evenQuotient(uint256 dividend, uint256 divisor) private pure returns (uint256) {
        unchecked {
            return 2 * ((dividend + 2 * divisor - 1) / (2 * divisor));
        }
    }
}

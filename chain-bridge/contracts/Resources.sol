// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {FloeState} from "./FloeState.sol";
import {Schedule} from "./Schedule.sol";
import {StakingState} from "./StakingState.sol";

/// @title Selling storage, and the storage that wallets own and have not used
/// @notice Storage is bytes over epochs. A period ends when its end epoch begins. Every payment must be
/// exact, so a transaction never pays more than its sender has agreed to, whatever the price has become.
abstract contract Resources is FloeState {
    using Schedule for Schedule.Sum;

    /// @notice A wallet has a resource that it did not have before.
    event StorageReceived(uint64 indexed resource, address indexed owner);

    error NotStarted();
    error WrongPayment(uint256 due);
    error BadTerm(uint32 maxEpochs);
    error SoldOut();
    error NoSuchResource(uint64 number);
    error NotInResource(uint64 number);
    error MoreThanNeeded();
    error CannotMerge();
    error NothingGiven();

    /// @notice Buys `size` stored bytes for `epochs` epochs, the current one included.
    function buyStorage(uint64 size, uint32 epochs) external payable {
        require(size != 0, NothingGiven());
        StakingState.Market memory market = _marketFor(epochs);
        uint256 due = _sell(_steps(size, epochs), market);
        require(uint128(_sold.current.size) <= market.capacity, SoldOut());
        require(msg.value == due, WrongPayment(due));
        _grant(size, market.epoch, market.epoch + epochs, market.epoch);
    }

    /// @notice Splits a part off a resource, as a new resource.
    function splitStorage(Resource calldata part) external {
        uint32 epoch = _staking.epoch();
        _take(part, epoch);
        _grant(part.size, part.startEpoch, part.endEpoch, epoch);
    }

    /// @notice Merges the resource `other` into `number`. They must have the same period, or the same size
    /// and adjacent periods.
    function mergeStorage(uint64 number, uint64 other) external {
        uint32 epoch = _staking.epoch();
        Resource memory added = _own(other, epoch);
        _remove(_placeOf[other]);
        Resource storage kept = _own(number, epoch);
        if (kept.startEpoch == added.startEpoch && kept.endEpoch == added.endEpoch) kept.size += added.size;
        else if (kept.size == added.size && kept.endEpoch == added.startEpoch) kept.endEpoch = added.endEpoch;
        else if (kept.size == added.size && kept.startEpoch == added.endEpoch) kept.startEpoch = added.startEpoch;
        else revert CannotMerge();
    }

    /// @notice Gives a resource to another wallet.
    function transferStorage(uint64 number, address to) external {
        require(to != address(0), NothingGiven());
        uint32 epoch = _staking.epoch();
        Resource memory resource = _own(number, epoch);
        _remove(_placeOf[number]);
        _add(to, resource, epoch);
    }

    /// @dev Pays for writing `size` bytes and keeping them for `epochs` epochs. The caller's `parts` cover
    /// what they can of the storage, and the value sent pays for the rest and the write fee.
    function _payForWrite(uint64 size, uint32 epochs, Resource[] calldata parts, StakingState.Market memory market) internal {
        int256[] memory steps = _steps(size, epochs);
        _useParts(steps, parts, market.epoch);
        uint256 writeFee = uint256(size) * market.writeFee;
        uint256 due = _sell(steps, market) + writeFee;
        // Storage that a wallet owns stays usable when the capacity is voted down or extensions exceed it. But
        // without any limit, one long resource could start a new blob in every epoch, and each be extended.
        uint256 limit = market.capacity;
        if (steps[0] == 0) limit = 2 * (_reserved > limit ? _reserved : limit);
        require(uint128(_sold.current.size) <= limit, SoldOut());
        require(msg.value == due, WrongPayment(due));
        // No chain has 2^127 wei.
        if (writeFee != 0) _feeBalance += int128(uint128(writeFee));
    }

    /// @dev Subtracts the caller's `parts` from `steps`, and takes them out of its resources.
    function _useParts(int256[] memory steps, Resource[] calldata parts, uint32 epoch) internal {
        for (uint256 i = 0; i < parts.length; ++i) {
            Resource calldata part = parts[i];
            _take(part, epoch);
            require(part.endEpoch - epoch < steps.length, MoreThanNeeded());
            steps[part.startEpoch - epoch] -= int128(uint128(part.size));
            steps[part.endEpoch - epoch] += int128(uint128(part.size));
        }
    }

    /// @dev Records a sale, and returns its price.
    /// @param steps For each epoch from the current one, how many more bytes are bought than for the epoch
    /// before.
    function _sell(int256[] memory steps, StakingState.Market memory market) internal returns (uint256) {
        (int256 bought, uint256 area) = (0, 0);
        for (uint32 i = 0; i < steps.length; ++i) {
            if (steps[i] != 0) {
                _sold.shift(steps[i], market.price, market.epoch + i, market.epoch);
                bought += steps[i];
                require(bought >= 0, MoreThanNeeded());
            }
            area += uint256(bought);
        }
        return area * market.price;
    }

    /// @dev Gives the caller a new resource, unless it would be empty.
    function _grant(uint64 size, uint32 from, uint32 to, uint32 epoch) internal {
        if (from < to && size != 0) _add(msg.sender, Resource(++_resourceCount, size, from, to), epoch);
    }

    /// @dev The current prices. Reverts unless a term of this many epochs can be bought.
    function _marketFor(uint32 epochs) internal view returns (StakingState.Market memory market) {
        market = _staking.market();
        require(market.epoch != 0, NotStarted());
        require(epochs != 0 && epochs <= LONGEST_TERM, BadTerm(LONGEST_TERM));
    }

    /// @dev The steps of `size` bytes for `epochs` epochs from the current one.
    function _steps(uint64 size, uint32 epochs) private pure returns (int256[] memory steps) {
        steps = new int256[](epochs + 1);
        (steps[0], steps[epochs]) = (int128(uint128(size)), -int128(uint128(size)));
    }

    /// @dev Cuts `part` out of its resource. The resource's number stays with the bytes that `part` does not
    /// touch. If `part` takes all the bytes, the number stays with the earliest epochs that are left.
    function _take(Resource calldata part, uint32 epoch) private {
        Resource storage whole = _own(part.number, epoch);
        (uint32 start, uint32 end) = (whole.startEpoch, whole.endEpoch);
        bool isWithin = start <= part.startEpoch && part.startEpoch < part.endEpoch && part.endEpoch <= end;
        require(isWithin && part.size != 0 && part.size <= whole.size, NotInResource(part.number));
        if (part.size < whole.size) {
            whole.size -= part.size;
            _grant(part.size, start, part.startEpoch, epoch);
            _grantRemainder(part.size, part.endEpoch, end, epoch);
        } else if (start < part.startEpoch) {
            whole.endEpoch = part.startEpoch;
            _grantRemainder(part.size, part.endEpoch, end, epoch);
        } else if (part.endEpoch < end) {
            whole.startEpoch = part.endEpoch;
        } else {
            _remove(_placeOf[part.number]);
        }
    }

    /// @dev Gives the caller the remainder of a resource, merged into its last resource if that has the same
    /// period. So many short terms that are cut from one long resource leave one remainder, not one each.
    function _grantRemainder(uint64 size, uint32 from, uint32 to, uint32 epoch) private {
        Resource storage last = _held[msg.sender][_held[msg.sender].length - 1];
        if (last.startEpoch == from && last.endEpoch == to) last.size += size;
        else _grant(size, from, to, epoch);
    }

    /// @dev Adds a resource to an owner's list. It tries one pseudorandom place first, and overwrites the
    /// resource there if that has ended, so that ended resources don't accumulate.
    function _add(address owner, Resource memory resource, uint32 epoch) private {
        Resource[] storage held = _held[owner];
        uint256 place = held.length == 0 ? 0 : uint256(keccak256(abi.encode(resource.number))) % held.length;
        if (place == held.length || held[place].endEpoch > epoch) {
            place = held.length;
            held.push();
        }
        (held[place], _placeOf[resource.number]) = (resource, place);
        emit StorageReceived(resource.number, owner);
    }

    function _remove(uint256 place) private {
        Resource[] storage held = _held[msg.sender];
        Resource memory last = held[held.length - 1];
        (held[place], _placeOf[last.number]) = (last, place);
        held.pop();
    }

    /// @dev The caller's live resource with this number. Its past epochs are cut off.
    function _own(uint64 number, uint32 epoch) private returns (Resource storage resource) {
        require(_placeOf[number] < _held[msg.sender].length, NoSuchResource(number));
        resource = _held[msg.sender][_placeOf[number]];
        require(resource.number == number && resource.endEpoch > epoch, NoSuchResource(number));
        if (resource.startEpoch < epoch) resource.startEpoch = epoch;
    }
}

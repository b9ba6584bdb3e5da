// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Schedule} from "./Schedule.sol";
import {Staking} from "./Staking.sol";

/// @title Selling storage, and the storage that wallets own and have not used
/// @notice Storage is bytes over epochs. A period ends when its end epoch begins.
abstract contract Resources {
    using Schedule for Schedule.Sum;

    /// A resource, or a part of the one with this number.
    struct Resource {
        uint64 number;
        uint64 size;
        uint32 startEpoch;
        uint32 endEpoch;
    }

    /// @notice How far past the current epoch a term may end.
    uint32 public constant MAX_EPOCHS = 365;
    uint256 private constant MAX_PAGE = 256;

    /// @notice The contract with the nodes and the committee.
    Staking public immutable STAKING;

    /// @notice The number of the last resource. Numbers start at 1, and none is used twice.
    uint64 public resourceCount;

    /// @dev The fees that have been paid for each epoch.
    Schedule.Sum internal _fees;
    /// @dev The bytes that have been sold for each epoch.
    Schedule.Sum internal _sold;
    mapping(address owner => Resource[]) private _held;
    mapping(uint64 number => uint256 index) private _placeOf;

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

    constructor(Staking staking) {
        STAKING = staking;
    }

    /// @notice Buys `size` stored bytes for `epochs` epochs, the current one included.
    function buyStorage(uint64 size, uint32 epochs) external payable {
        require(size != 0, NothingGiven());
        (uint32 epoch, uint32 endEpoch) = _term(epochs);
        _payForStorage(size, epoch, endEpoch, new Resource[](0));
        _grant(size, epoch, endEpoch);
    }

    /// @notice Splits a part off a resource, as a new resource.
    function splitStorage(Resource calldata part) external {
        _take(part, STAKING.epoch());
        _grant(part.size, part.startEpoch, part.endEpoch);
    }

    /// @notice Merges the resource `other` into `number`. They must have the same period, or the same size
    /// and adjacent periods.
    function mergeStorage(uint64 number, uint64 other) external {
        uint32 epoch = STAKING.epoch();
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
        Resource memory resource = _own(number, STAKING.epoch());
        _remove(_placeOf[number]);
        _add(to, resource);
    }

    /// @notice A page of a wallet's resources, in no order. Some may have ended.
    function resourcesOf(
        address owner,
        uint256 skip
    ) external view returns (Resource[] memory page, uint256 total, uint32 epoch) {
        Resource[] storage held = _held[owner];
        page = new Resource[](_pageLength(held.length, skip));
        for (uint256 i = 0; i < page.length; ++i) page[i] = held[skip + i];
        return (page, held.length, STAKING.epoch());
    }

    /// @dev Pays for `size` bytes from epoch `from` to `to`, with the caller's `parts` and with the value
    /// sent for the rest. The value must be exact, so that there is no change to send back.
    function _payForStorage(uint64 size, uint32 from, uint32 to, Resource[] memory parts) internal {
        uint32 epoch = STAKING.epoch();
        // For each epoch from the current one, how many more bytes must be bought than for the epoch before.
        int256[] memory steps = new int256[](to - epoch + 1);
        steps[from - epoch] += int128(uint128(size));
        steps[to - epoch] -= int128(uint128(size));
        for (uint256 i = 0; i < parts.length; ++i) {
            Resource memory part = parts[i];
            _take(part, epoch);
            require(part.endEpoch <= to, MoreThanNeeded());
            steps[part.startEpoch - epoch] -= int128(uint128(part.size));
            steps[part.endEpoch - epoch] += int128(uint128(part.size));
        }
        uint256 due = _sell(steps, epoch);
        require(msg.value == due, WrongPayment(due));
    }

    /// @dev Gives the caller a new resource, unless its period is empty.
    function _grant(uint64 size, uint32 from, uint32 to) internal {
        if (from < to) _add(msg.sender, Resource(++resourceCount, size, from, to));
    }

    function _term(uint32 epochs) internal view returns (uint32 epoch, uint32 endEpoch) {
        epoch = STAKING.epoch();
        require(epoch != 0, NotStarted());
        require(epochs != 0 && epochs <= MAX_EPOCHS, BadTerm(MAX_EPOCHS));
        return (epoch, epoch + epochs);
    }

    function _pageLength(uint256 total, uint256 skip) internal pure returns (uint256) {
        uint256 rest = total > skip ? total - skip : 0;
        return rest < MAX_PAGE ? rest : MAX_PAGE;
    }

    function _sell(int256[] memory steps, uint32 epoch) private returns (uint256 due) {
        (uint256 price, uint256 capacity) = (STAKING.price(), STAKING.capacity());
        (int256 bought, int256 sold) = (0, 0);
        for (uint32 i = 0; i < steps.length; ++i) {
            if (steps[i] != 0) {
                _fees.shift(steps[i] * int256(price), epoch + i, epoch);
                _sold.shift(steps[i], epoch + i, epoch);
                bought += steps[i];
            }
            sold += i == 0 ? int256(_sold.current) : _sold.changeAt[epoch + i];
            require(bought >= 0, MoreThanNeeded());
            require(bought == 0 || uint256(sold) <= capacity, SoldOut());
            due += uint256(bought) * price;
        }
    }

    /// @dev Cuts `part` out of its resource. The resource's number stays with the bytes that `part` does not
    /// touch. If `part` takes all the bytes, the number stays with the earliest epochs that are left.
    function _take(Resource memory part, uint32 epoch) private {
        Resource storage whole = _own(part.number, epoch);
        (uint32 start, uint32 end) = (whole.startEpoch, whole.endEpoch);
        bool isWithin = start <= part.startEpoch && part.startEpoch < part.endEpoch && part.endEpoch <= end;
        require(isWithin && part.size != 0 && part.size <= whole.size, NotInResource(part.number));
        if (part.size < whole.size) {
            whole.size -= part.size;
            _grant(part.size, start, part.startEpoch);
            _grantRemainder(part.size, part.endEpoch, end);
        } else if (start < part.startEpoch) {
            whole.endEpoch = part.startEpoch;
            _grantRemainder(part.size, part.endEpoch, end);
        } else if (part.endEpoch < end) {
            whole.startEpoch = part.endEpoch;
        } else {
            _remove(_placeOf[part.number]);
        }
    }

    /// @dev Gives the caller the remainder of a resource, merged into its last resource if that has the same
    /// period. So many short terms that are cut from one long resource leave one remainder, not one each.
    function _grantRemainder(uint64 size, uint32 from, uint32 to) private {
        Resource storage last = _held[msg.sender][_held[msg.sender].length - 1];
        if (last.startEpoch == from && last.endEpoch == to) last.size += size;
        else _grant(size, from, to);
    }

    /// @dev Adds a resource to an owner's list. It tries one pseudorandom place first, and overwrites the
    /// resource there if that has ended, so that ended resources don't accumulate.
    function _add(address owner, Resource memory resource) private {
        Resource[] storage held = _held[owner];
        uint256 place = held.length == 0 ? 0 : uint256(keccak256(abi.encode(resource.number))) % held.length;
        if (place == held.length || held[place].endEpoch > STAKING.epoch()) {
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

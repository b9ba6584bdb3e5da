// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {TaskQueue} from "./TaskQueue.sol";
import {Sealing} from "./Sealing.sol";
import {Weights} from "./Weights.sol";

/// @title The room that providers offer for insured files, and the deposits behind it
abstract contract Sectors is TaskQueue {
    using Weights for Weights.Tree;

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

    /// @dev A sector's capacity is a multiple of this many capacity replicas.
    uint64 internal constant UNITS = 16;
    /// @dev A sector is fined after this many rounds in a row without a proof.
    uint32 internal constant PROOF_DUE = 2;
    /// @dev A sector is confiscated after this many.
    uint32 internal constant PROOF_DEADLINE = 4;
    uint96 private constant FINES_IN_DEPOSIT = 100;
    /// @dev How many capacity replicas a node is assumed to be able to seal again in one round.
    uint32 private constant RESEALED = 4;
    uint256 private constant CAPACITY_SAMPLES = 16;
    /// @dev The most sectors that are drawn for one replica, in search of one with room.
    uint256 private constant DRAWS = 8;

    Sealing internal immutable SEALING = new Sealing();

    /// @notice What each wallet can withdraw: rent, fees, pay for running due tasks, and refunds.
    mapping(address wallet => uint256) public credit;

    Policy internal _policy;
    /// @dev Entry 0 is a placeholder, so that the number 0 means no sector.
    Sector[] internal _sectors;
    mapping(address operator => mapping(address prover => uint64[] sectors)) internal _sectorsOf;
    /// @dev The replicas that each sector holds or is receiving.
    mapping(uint32 sector => uint64[] replicas) internal _contents;
    mapping(uint32 sector => mapping(uint64 replica => uint256 place)) private _placeOf;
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

    /// @notice A sector was registered.
    event SectorRegistered(uint32 indexed sector, address indexed operator);
    /// @notice A sector was late with a proof, or failed in a move.
    event Fined(uint32 indexed sector, uint256 amount);
    /// @notice A sector has lost its deposit and its replicas.
    event Confiscated(uint32 indexed sector, uint256 amount);

    error BadPolicy();
    error BadCapacity(uint64 multipleOf);
    error WrongAmount(uint256 due);
    error NotYours();
    error OutOfTurn();
    error NotPaid();

    constructor(Policy memory policy) {
        require(policy.minValue != 0 && policy.deposit != 0 && policy.ratio != 0 && policy.refresh != 0, BadPolicy());
        require(policy.unit >= 64 && policy.unit & (policy.unit - 1) == 0 && policy.delay <= 256, BadPolicy());
        require(policy.sizeLimit != 0 && policy.sizeLimit / 4 <= policy.unit && policy.copies != 0, BadPolicy());
        require(policy.window != 0 && policy.window <= policy.period, BadPolicy());
        _policy = policy;
        _sectors.push().standing = Standing.Closed;
    }

    /// @notice Registers a sector, with the value sent as its deposit. It takes files once it is sealed.
    function registerSector(bytes32 peerKey, address prover, uint64 capacity) external payable {
        uint64 least = UNITS * _policy.unit;
        require(capacity != 0 && capacity % least == 0 && capacity / least <= 1 << 16, BadCapacity(least));
        uint96 deposit = _policy.deposit * (capacity / least);
        require(msg.value == deposit, WrongAmount(deposit));
        _sectorsOf[msg.sender][prover].push(uint64(_sectors.length));
        emit SectorRegistered(uint32(_sectors.length), msg.sender);
        Sector storage sector = _sectors.push();
        (sector.operator, sector.deposit, sector.prover, sector.capacity, sector.peerKey) = (msg.sender, deposit, prover, capacity, peerKey);
    }

    /// @notice Commits a new sector to its capacity replicas, once.
    function commitSector(uint32 id, bytes32 root) external {
        Sector storage sector = _sectors[id];
        require(msg.sender == sector.prover, NotYours());
        require(sector.standing == Standing.Sealing && sector.ticket == 0, OutOfTurn());
        (sector.root, sector.ticket) = (root, uint32(_requestSeed()));
    }

    /// @notice Makes a sector active, on samples that show that its capacity replicas are sealed.
    function openSector(uint32 id, bytes32[] calldata proof) external {
        Sector storage sector = _sectors[id];
        Sealing.Claim memory claim = _capacityOf(id);
        bytes32 seed = _seedFor(sector.ticket, claim.key);
        require(sector.standing == Standing.Sealing && seed != 0, OutOfTurn());
        SEALING.checkSealed(claim, seed, proof);
        (sector.standing, sector.last, sector.joined, _joined) = (Standing.Active, uint24(round), uint24(round), round);
        (sector.owed, sector.nextOwed) = (uint32(claim.units), uint32(claim.units));
        _deposits += sector.deposit;
        _capacity += sector.capacity;
        _serving += sector.capacity;
        _schedule(Job.UpdateWeight, id);
        _schedule(Job.CheckSector, id);
    }

    /// @notice Takes this round's proof that a sector has its free capacity.
    function proveSector(uint32 id, bytes32[] calldata proof) external {
        Sector storage sector = _sectors[id];
        Sealing.Claim memory claim = _capacityOf(id);
        require(_isServing(sector) && sector.last < round, OutOfTurn());
        uint256 samples = sector.owed == 0 ? 0 : CAPACITY_SAMPLES;
        SEALING.checkHeld(claim, sector.owed * claim.words, _roundSeedFor(claim.key), samples, proof);
        // A late sector may prove itself before this round's check has run. It must still pay its fine, and
        // must still be left out of draws whose seed is already known.
        _punishIfOverdue(id, sector.last);
        if (_isLate(sector.last)) _updateWeight(id);
        sector.last = uint24(round);
        if (!sector.isDrawn && sector.standing == Standing.Active) _schedule(Job.UpdateWeight, id);
    }

    /// @notice Stops a sector from taking files. Its deposit is refunded once its replicas have moved away.
    function disableSector(uint32 id) external {
        Sector storage sector = _sectors[id];
        require(msg.sender == sector.operator, NotYours());
        require(sector.standing <= Standing.Active, OutOfTurn());
        if (sector.standing == Standing.Sealing) _serving += sector.capacity;
        _deactivate(sector, Standing.Disabled);
        _schedule(Job.UpdateWeight, id);
    }

    /// @notice Pays out the caller's credit.
    function withdraw() external {
        uint256 amount = credit[msg.sender];
        credit[msg.sender] = 0;
        (bool isPaid, ) = msg.sender.call{value: amount}("");
        require(isPaid, NotPaid());
    }

    /// @dev Checks a sector in a new round: judges its last proof, pays its rent, and sets the capacity that
    /// it must prove.
    function _checkSector(uint32 id) internal {
        Sector storage sector = _sectors[id];
        _punishIfOverdue(id, sector.last);
        if (!_isServing(sector)) return;
        if (_isLate(sector.last)) {
            _updateWeight(id);
        } else {
            uint128 share = uint128((uint256(_roundRent) * sector.capacity) / _roundServing);
            _rent -= share;
            credit[sector.operator] += share;
        }
        // Room that has come free must be proven only after a whole round, so that there is time to seal it.
        (uint32 owed, uint32 free) = (sector.nextOwed, _free(sector));
        (sector.owed, sector.nextOwed) = (owed, free < owed + RESEALED ? free : owed + RESEALED);
        _schedule(Job.CheckSector, id);
    }

    /// @dev Puts a sector into the draw or takes it out, and closes one that has been drained.
    function _updateWeight(uint32 id) internal {
        Sector storage sector = _sectors[id];
        bool isDrawn = sector.standing == Standing.Active && !_isLate(sector.last);
        _weights.change(id, sector.isDrawn ? sector.capacity : 0, isDrawn ? sector.capacity : 0);
        sector.isDrawn = isDrawn;
        if (sector.standing == Standing.Disabled && sector.used == 0) {
            credit[sector.operator] += _end(sector, Standing.Closed);
        }
    }

    /// @dev Fines or confiscates a sector if a proof that it last gave in round `last` is overdue.
    function _punishIfOverdue(uint32 id, uint32 last) internal {
        if (last + PROOF_DEADLINE < round) _confiscate(id);
        else if (last + PROOF_DUE < round) _fine(id, id);
    }

    /// @dev Fines a sector, at most once in a round. The fine is a part of its own deposit or of that of
    /// `peer`, whichever is smaller.
    function _fine(uint32 id, uint32 peer) internal {
        Sector storage sector = _sectors[id];
        if (!_isServing(sector) || sector.fined == round) return;
        uint96 amount = (sector.deposit < _sectors[peer].deposit ? sector : _sectors[peer]).deposit / FINES_IN_DEPOSIT;
        (sector.deposit, sector.fined) = (sector.deposit - amount, uint24(round));
        if (sector.standing == Standing.Active) _deposits -= amount;
        _pool += amount;
        emit Fined(id, amount);
    }

    function _confiscate(uint32 id) internal {
        if (!_isServing(_sectors[id])) return;
        uint96 amount = _end(_sectors[id], Standing.Confiscated);
        _pool += amount;
        _updateWeight(id);
        emit Confiscated(id, amount);
    }

    function _addReplica(uint32 id, uint64 replica, uint64 size) internal {
        Sector storage sector = _sectors[id];
        _placeOf[id][replica] = _contents[id].length;
        _contents[id].push(replica);
        (sector.used, sector.changes) = (sector.used + size, sector.changes + 1);
        uint32 free = _free(sector);
        if (free < sector.owed) sector.owed = free;
        if (free < sector.nextOwed) sector.nextOwed = free;
    }

    function _removeReplica(uint32 id, uint64 replica, uint64 size) internal {
        if (id == 0) return;
        (Sector storage sector, uint64[] storage contents) = (_sectors[id], _contents[id]);
        (uint256 place, uint64 moved) = (_placeOf[id][replica], contents[contents.length - 1]);
        (contents[place], _placeOf[id][moved]) = (moved, place);
        contents.pop();
        delete _placeOf[id][replica];
        (sector.used, sector.changes) = (sector.used - size, sector.changes + 1);
        if (sector.standing == Standing.Disabled && sector.used == 0) _schedule(Job.UpdateWeight, id);
    }

    /// @dev Draws a sector with room for `size` bytes, weighted by capacity. Returns 0 if it finds none.
    function _draw(bytes32 seed, uint64 size) internal view returns (uint32) {
        for (uint256 i = 0; i < DRAWS && _weights.total != 0; ++i) {
            uint32 id = _weights.pick(uint256(keccak256(abi.encode(seed, i))) % _weights.total);
            if (_sectors[id].capacity - _sectors[id].used >= size && _contents[id].length < _policy.crowd) return id;
        }
        return 0;
    }

    function _capacityOf(uint32 id) internal view returns (Sealing.Claim memory) {
        bytes32 key = keccak256(abi.encode(block.chainid, this, id));
        return Sealing.Claim(key, _sectors[id].root, 0, _sectors[id].capacity / _policy.unit, _policy.unit / 32, _policy.delay);
    }

    /// @dev The current round's seed for `key`. Reverts unless the round is taking proofs.
    function _roundSeedFor(bytes32 key) internal view returns (bytes32 seed) {
        seed = _seedFor(_roundTicket, key);
        require(seed != 0 && block.timestamp < _roundStart + _policy.window, OutOfTurn());
    }

    /// @dev Whether a sector or replica that was last proven in round `last` has missed the previous round.
    function _isLate(uint32 last) internal view returns (bool) {
        return last + 1 < round;
    }

    function _isServing(Sector storage sector) internal view returns (bool) {
        return sector.standing == Standing.Active || sector.standing == Standing.Disabled;
    }

    function _end(Sector storage sector, Standing standing) private returns (uint96 deposit) {
        _deactivate(sector, standing);
        _serving -= sector.capacity;
        (deposit, sector.deposit) = (sector.deposit, 0);
    }

    function _deactivate(Sector storage sector, Standing standing) private {
        if (sector.standing == Standing.Active) (_deposits, _capacity) = (_deposits - sector.deposit, _capacity - sector.capacity);
        sector.standing = standing;
    }

    function _free(Sector storage sector) private view returns (uint32) {
        return uint32((sector.capacity - sector.used) / _policy.unit);
    }
}

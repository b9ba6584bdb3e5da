// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Agenda} from "./Agenda.sol";
import {Sealing} from "./Sealing.sol";
import {Weights} from "./Weights.sol";

/// @title The room that providers offer for insured files, and the deposits behind it
abstract contract Sectors is Agenda {
    using Weights for Weights.Tree;

    struct Policy {
        /// A file gets `copies` replicas for each `minValue` of its value.
        uint96 minValue;
        /// For each of the smallest sectors.
        uint96 deposit;
        /// Deposits over the most value that may be insured, in billionths.
        uint64 ratio;
        /// Wei for a byte and a round, and what gas is prepaid at.
        uint64 byteRent;
        uint64 gasPrice;
        /// The bytes in a capacity replica, and the most in a file's.
        uint32 unit;
        uint32 sizeLimit;
        /// The seconds from one round to the next, and those in which a round takes proofs.
        uint32 period;
        uint32 window;
        /// The mean number of rounds after which a replica moves.
        uint32 refresh;
        /// The most replicas in a sector, since its node has to prove them all within the window.
        uint32 crowd;
        /// Below this no file is added, or the first provider could insure its own and have them lost.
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
        /// The wallet with which its node confirms replicas.
        address prover;
        uint64 capacity;
        /// Rises with all that its node has to act on.
        uint32 changes;
        bytes32 peerKey;
        /// Over its capacity replicas.
        bytes32 root;
        uint64 used;
        uint32 ticket;
        /// The capacity replicas that it must prove in this round, and the most in the next.
        uint32 owed;
        uint32 nextOwed;
        /// The rounds of its last proof, of its last fine, and in which it became active.
        uint24 last;
        uint24 fined;
        uint24 joined;
        Standing standing;
        bool isDrawn;
    }

    /// @dev A sector is a multiple of this many capacity replicas.
    uint64 internal constant UNITS = 16;
    /// @dev The rounds in a row without a proof that bring a fine, and confiscation.
    uint32 internal constant PROOF_DUE = 2;
    uint32 internal constant PROOF_DEADLINE = 4;
    uint96 private constant FINES_IN_DEPOSIT = 100;
    /// @dev The capacity replicas that a node is taken to seal anew in a round.
    uint32 private constant RESEALED = 4;
    uint256 private constant CAPACITY_SAMPLES = 16;
    /// @dev The draws for one replica, until a sector has room for it.
    uint256 private constant DRAWS = 8;

    Sealing internal immutable SEALING = new Sealing();

    /// @notice What each wallet can withdraw: rent, fees, pay for due tasks, and what has come back.
    mapping(address wallet => uint256) public credit;

    Policy internal _policy;
    /// @dev The first stands for none.
    Sector[] internal _sectors;
    mapping(address operator => mapping(address prover => uint64[] sectors)) internal _sectorsOf;
    /// @dev The replicas that each sector has or is getting.
    mapping(uint32 sector => uint64[] replicas) internal _contents;
    mapping(uint32 sector => mapping(uint64 replica => uint256 place)) private _placeOf;
    /// @dev The capacity of the sectors that are drawn from: the active ones that are not late.
    Weights.Tree internal _weights;
    /// @dev Of the active sectors; and the capacity with the disabled ones, which shares the rent.
    uint128 internal _deposits;
    uint128 internal _capacity;
    uint128 internal _serving;
    /// @dev Fines and confiscated deposits, which pay for lost files.
    uint128 internal _pool;
    /// @dev Rent that has not been shared out, and what there was of both when the round opened.
    uint128 internal _rent;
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
        (sector.root, sector.ticket) = (root, uint32(_ask()));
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
        _schedule(Job.Weigh, id);
        _schedule(Job.CheckSector, id);
    }

    /// @notice Takes this round's proof that a sector has its free capacity.
    function proveSector(uint32 id, bytes32[] calldata proof) external {
        Sector storage sector = _sectors[id];
        Sealing.Claim memory claim = _capacityOf(id);
        require(_isServing(sector) && sector.last < round, OutOfTurn());
        uint256 samples = sector.owed == 0 ? 0 : CAPACITY_SAMPLES;
        SEALING.checkHeld(claim, sector.owed * claim.words, _roundSeedFor(claim.key), samples, proof);
        // Proving before the round's check must neither spare it a fine nor keep it in a draw whose seed is known.
        _judge(id, sector.last);
        if (_isLate(sector.last)) _weigh(id);
        sector.last = uint24(round);
        if (!sector.isDrawn && sector.standing == Standing.Active) _schedule(Job.Weigh, id);
    }

    /// @notice Has a sector take no more files. Its deposit comes back when its replicas have moved.
    function disableSector(uint32 id) external {
        Sector storage sector = _sectors[id];
        require(msg.sender == sector.operator, NotYours());
        require(sector.standing <= Standing.Active, OutOfTurn());
        if (sector.standing == Standing.Sealing) _serving += sector.capacity;
        _withdrawOffer(sector, Standing.Disabled);
        _schedule(Job.Weigh, id);
    }

    /// @notice Pays out the caller's credit.
    function withdraw() external {
        uint256 amount = credit[msg.sender];
        credit[msg.sender] = 0;
        (bool isPaid, ) = msg.sender.call{value: amount}("");
        require(isPaid, NotPaid());
    }

    /// @dev The check of a sector in a new round: its proof, its rent and the capacity that it owes.
    function _checkSector(uint32 id) internal {
        Sector storage sector = _sectors[id];
        _judge(id, sector.last);
        if (!_isServing(sector)) return;
        if (_isLate(sector.last)) {
            _weigh(id);
        } else {
            uint128 share = uint128((uint256(_roundRent) * sector.capacity) / _roundServing);
            _rent -= share;
            credit[sector.operator] += share;
        }
        // Room that has come free counts after a whole round, so that there is time to seal it.
        (uint32 owed, uint32 free) = (sector.nextOwed, _free(sector));
        (sector.owed, sector.nextOwed) = (owed, free < owed + RESEALED ? free : owed + RESEALED);
        _schedule(Job.CheckSector, id);
    }

    /// @dev Puts a sector into the draw or takes it out, and closes one that has been drained.
    function _weigh(uint32 id) internal {
        Sector storage sector = _sectors[id];
        bool isDrawn = sector.standing == Standing.Active && !_isLate(sector.last);
        _weights.change(id, sector.isDrawn ? sector.capacity : 0, isDrawn ? sector.capacity : 0);
        sector.isDrawn = isDrawn;
        if (sector.standing == Standing.Disabled && sector.used == 0) {
            credit[sector.operator] += _end(sector, Standing.Closed);
        }
    }

    /// @dev Punishes a sector for something of which it last gave proof in round `last`.
    function _judge(uint32 id, uint32 last) internal {
        if (last + PROOF_DEADLINE < round) _confiscate(id);
        else if (last + PROOF_DUE < round) _fine(id, id);
    }

    /// @dev At most once in a round, and no more than `peer` would pay.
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
        _weigh(id);
        emit Confiscated(id, amount);
    }

    function _enter(uint32 id, uint64 replica, uint64 size) internal {
        Sector storage sector = _sectors[id];
        _placeOf[id][replica] = _contents[id].length;
        _contents[id].push(replica);
        (sector.used, sector.changes) = (sector.used + size, sector.changes + 1);
        uint32 free = _free(sector);
        if (free < sector.owed) sector.owed = free;
        if (free < sector.nextOwed) sector.nextOwed = free;
    }

    function _leave(uint32 id, uint64 replica, uint64 size) internal {
        if (id == 0) return;
        (Sector storage sector, uint64[] storage contents) = (_sectors[id], _contents[id]);
        (uint256 place, uint64 moved) = (_placeOf[id][replica], contents[contents.length - 1]);
        (contents[place], _placeOf[id][moved]) = (moved, place);
        contents.pop();
        delete _placeOf[id][replica];
        (sector.used, sector.changes) = (sector.used - size, sector.changes + 1);
        if (sector.standing == Standing.Disabled && sector.used == 0) _schedule(Job.Weigh, id);
    }

    /// @dev A sector with room for `size` bytes, drawn by capacity, or 0.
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

    /// @dev Reverts unless the round takes proofs.
    function _roundSeedFor(bytes32 key) internal view returns (bytes32 seed) {
        seed = _seedFor(_roundTicket, key);
        require(seed != 0 && block.timestamp < _roundStart + _policy.window, OutOfTurn());
    }

    /// @dev Whether something with its last proof in round `last` has missed the round before this one.
    function _isLate(uint32 last) internal view returns (bool) {
        return last + 1 < round;
    }

    function _isServing(Sector storage sector) internal view returns (bool) {
        return sector.standing == Standing.Active || sector.standing == Standing.Disabled;
    }

    function _end(Sector storage sector, Standing standing) private returns (uint96 deposit) {
        _withdrawOffer(sector, standing);
        _serving -= sector.capacity;
        (deposit, sector.deposit) = (sector.deposit, 0);
    }

    function _withdrawOffer(Sector storage sector, Standing standing) private {
        if (sector.standing == Standing.Active) (_deposits, _capacity) = (_deposits - sector.deposit, _capacity - sector.capacity);
        sector.standing = standing;
    }

    function _free(Sector storage sector) private view returns (uint32) {
        return uint32((sector.capacity - sector.used) / _policy.unit);
    }
}

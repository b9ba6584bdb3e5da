// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {InsuranceState} from "./InsuranceState.sol";
import {Sealing} from "./Sealing.sol";
import {Weights} from "./Weights.sol";

/// @title The room that providers offer for insured files, and the deposits behind it
abstract contract Sectors is InsuranceState {
    using Weights for Weights.Tree;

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

    /// @notice A sector was registered.
    event SectorRegistered(uint32 indexed sector, address indexed operator);
    /// @notice A sector was late with a proof, or failed in a move.
    event Fined(uint32 indexed sector, uint256 amount);
    /// @notice A sector has lost its deposit and its replicas.
    event Confiscated(uint32 indexed sector, uint256 amount);

    error BadCapacity(uint64 multipleOf);
    error WrongAmount(uint256 due);
    error OutOfTurn();
    error NotPaid();

    /// @notice Registers a sector, with the value sent as its deposit. It takes files once it is sealed.
    // The capacity is checked to be a multiple of the divisor.
    // slither-disable-next-line divide-before-multiply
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
        _sealing.checkSealed(claim, seed, proof);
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
        _sealing.checkHeld(claim, sector.owed * claim.words, _roundSeedFor(claim.key), samples, proof);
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
    // A block's producer can bias the seed. docs/insurance.md says what that gains it.
    // slither-disable-next-line weak-prng
    function _draw(bytes32 seed, uint64 size) internal view returns (uint32) {
        for (uint256 i = 0; i < DRAWS && _weights.total != 0; ++i) {
            uint32 id = _weights.pick(uint256(keccak256(abi.encode(seed, i))) % _weights.total);
            if (_sectors[id].capacity - _sectors[id].used >= size && _contents[id].length < _policy.crowd) return id;
        }
        return 0;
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

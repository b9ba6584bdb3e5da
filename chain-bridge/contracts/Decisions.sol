// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {Disputes} from "./Disputes.sol";
import {Keys} from "./Keys.sol";


/// @title What the committee decides about insured storage
/// @notice Members check the providers' proofs, and a quorum signs what follows. An entry that something else has
/// overtaken is skipped, so that nobody can make a whole decision fail.
abstract contract Decisions is Disputes {
    /// All replicas of a pending file are sealed. `draws` is as in `FileRecord`.
    struct Placement {
        uint64 file;
        bytes draws;
    }

    /// A sector and a replica: one that has arrived there, or one that it has failed to prove, or 0.
    struct Entry {
        uint32 sector;
        uint64 replica;
    }

    // solhint-disable-next-line gas-struct-packing
    struct Decision {
        /// The number of decisions before this one.
        uint64 serial;
        /// The files up to this number get their seeds.
        uint64 seededUpTo;
        /// The round that `failed` is about, or 0, and whether that round's list ends here.
        uint32 round;
        bool isLast;
        /// The committee's coin, or 0 while it has no key. The hash of the last block then stands in.
        bytes32 coin;
        /// New sectors whose capacity replicas are sealed, and disabled ones that hold nothing.
        uint32[] activated;
        uint32[] drained;
        Placement[] placed;
        /// Pending files whose time is over, and insured ones that have too few holders left.
        uint64[] abandoned;
        uint64[] lost;
        Entry[] moved;
        Entry[] failed;
    }

    /// @dev A sector that fails in this many rounds in a row is disabled, so that its replicas move away.
    uint32 private constant MAX_FAILURES = 8;
    /// @dev The gas of a call that it can't measure itself, apart from its data.
    uint256 internal constant BASE_GAS = 50_000;

    /// @notice A sector has failed in a round, and gets no rent for it.
    event Listed(uint32 indexed sector, uint32 indexed round);

    /// @notice Carries out a decision that a quorum has signed. Anyone may relay it, and is repaid for the gas.
    function decide(Decision calldata decision, bytes calldata signers, bytes32[8] calldata signature) external {
        uint256 gas = gasleft();
        require(decision.serial == _decisions && (decision.round == 0 || (decision.round == round && _judged < round)), OutOfTurn());
        bytes memory encoded = abi.encode(decision);
        uint16 shards = _staking.SHARDS();
        _staking.checkSigned("floe/decision/1", abi.encode(keccak256(encoded)), shards - (shards - 1) / 3, signers, signature);
        ++_decisions;
        bytes32 seed = decision.coin == 0 ? blockhash(block.number - 1) : decision.coin;
        _decideOnSectors(decision, seed);
        _decideOnFiles(decision, seed);
        if (decision.round != 0 && decision.isLast) (_judged, _seed) = (round, seed);
        // Most bytes of the data are zeros, which cost 4 gas.
        _send(msg.sender, _takeGas(gas - gasleft() + BASE_GAS + 6 * encoded.length));
    }

    /// @dev Takes what this much gas costs from the fund, as far as that goes.
    function _takeGas(uint256 gas) internal returns (uint256 amount) {
        _policy.gasPrice = SafeCast.toUint64(block.basefee);
        amount = gas * block.basefee;
        if (amount > _gasFund) amount = _gasFund;
        _gasFund -= uint128(amount);
    }

    function _decideOnSectors(Decision calldata decision, bytes32 seed) private {
        for (uint256 i = 0; i < decision.activated.length; ++i) _activate(decision.activated[i]);
        for (uint256 i = 0; i < decision.failed.length && decision.round != 0; ++i) _list(decision.failed[i], seed);
        for (uint256 i = 0; i < decision.drained.length; ++i) {
            SectorRecord storage sector = _sectors[decision.drained[i]];
            // A demand that was made before the sector was disabled has been decided by then.
            bool mayClose = sector.standing == Standing.Disabled && sector.dispute == 0 && round > sector.disabledIn + DEADLINE;
            if (mayClose) _addCredit(sector.operator, _end(sector, Standing.Closed));
        }
    }

    function _decideOnFiles(Decision calldata decision, bytes32 seed) private {
        for (uint64 id = _seeded + 1; id <= decision.seededUpTo; ++id) {
            (_files[id].seed, _seeded) = (keccak256(abi.encode(seed, id)), id);
        }
        for (uint256 i = 0; i < decision.placed.length; ++i) _place(decision.placed[i]);
        for (uint256 i = 0; i < decision.abandoned.length; ++i) {
            FileRecord storage file = _files[decision.abandoned[i]];
            if (file.state == State.Pending && round >= file.end) _close(decision.abandoned[i], State.NotUploaded);
        }
        for (uint256 i = 0; i < decision.lost.length && round >= _suspectsFrom; ++i) {
            if (_isInsured(_files[decision.lost[i]])) _suspects.push(decision.lost[i]);
        }
        for (uint256 i = 0; i < decision.moved.length; ++i) _move(decision.moved[i]);
    }

    function _activate(uint32 id) private {
        SectorRecord storage sector = _sectors[id];
        if (sector.standing != Standing.Sealing || sector.root == 0) return;
        _ranges.push(Range((_ranges.length == 0 ? 0 : _ranges[_ranges.length - 1].end) + sector.capacity, id));
        (sector.standing, sector.place) = (Standing.Active, uint32(_ranges.length));
        (_deposits, _capacity) = (_deposits + sector.deposit, _capacity + sector.capacity);
        _startEarning(sector);
        ++_sectorChanges;
    }

    function _list(Entry calldata entry, bytes32 seed) private {
        SectorRecord storage sector = _sectors[entry.sector];
        if (!_isServing(sector) || sector.listedIn == round) return;
        sector.failures = sector.listedIn >= _judged ? sector.failures + 1 : 1;
        (sector.listedIn, _lastListing) = (round, round);
        _forfeitRent(sector);
        ++_sectorChanges;
        emit Listed(entry.sector, round);
        _accuse(entry.sector, entry.replica, seed);
        if (sector.failures >= MAX_FAILURES && sector.standing == Standing.Active) _disable(sector);
    }

    function _place(Placement calldata placement) private {
        FileRecord storage file = _files[placement.file];
        if (_stateOf(file) != State.Pending || file.seed == 0 || placement.draws.length > _countOf(file)) return;
        if (!_fitsCapacity(file) || !_fitsDeposits(file)) return _close(placement.file, State.NoRoom);
        if (placement.draws.length != 0) file.draws = Keys.store(placement.draws);
        _endUpload(file);
        (file.state, file.since, file.end) = (State.Insured, round, round + file.rounds + 1);
        _add(_insured, file);
        _add(_ending[file.end], file);
        _journal.push(placement.file);
        emit FileChanged(placement.file, State.Insured);
    }

    /// @dev A replica moves only once it is firmly in its sector, so that two sectors at most are ever liable for it.
    function _move(Entry calldata entry) private {
        FileRecord storage file = _fileOf(entry.replica);
        if (!_isInsured(file) || entry.replica % MAX_REPLICAS >= _countOf(file)) return;
        Holding memory holding = _recordOf(entry.replica);
        if (round < holding.firmIn || _sectors[entry.sector].standing != Standing.Active) return;
        (_holdings[entry.replica], file.hasMoved) = (Holding(entry.sector, holding.sector, round + DEADLINE, true), true);
        _journal.push(entry.replica / MAX_REPLICAS);
    }
}

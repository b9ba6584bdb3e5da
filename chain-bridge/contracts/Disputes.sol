// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {Sealing} from "./Sealing.sol";
import {Sectors} from "./Sectors.sol";


/// @title Disputes, which are the only way to lose a deposit, and the losses that follow from them
/// @notice A sector loses its deposit only if it has not declined a replica in time, and then can't show the replica's
/// data in time. Neither step needs the committee's consent, so the committee can't take an honest deposit.
abstract contract Disputes is Sectors {
    /// @dev The gas that an owner's bond pays for each answer.
    uint256 private constant ANSWER_GAS = 1_500_000;
    /// @dev A demand burns its bond's worth once more for each time that the open demands need this many answers. A day's blocks
    /// have room for those many times over. A fixed limit would let anyone who reaches it block all other demands.
    uint32 private constant CHEAP_ANSWERS = 4096;

    /// @notice Proof is due on the chain: from one sector, or, if `sector` is 0, from any holders of the file.
    event Disputed(uint64 indexed dispute, uint64 indexed file, uint32 indexed sector);
    /// @notice A dispute has had all the answers that it needs.
    event Answered(uint64 indexed dispute);

    /// @notice Demands that half of a file's segments be shown on the chain. If they are not, the file is lost. The value
    /// sent is the bond, which pays for the answers. What is left of it is refunded as credit.
    /// @param salt It picks the words that are to be shown.
    // Only whole multiples are burnt, so the division has to come first.
    // slither-disable-next-line divide-before-multiply
    function demand(uint64 id, bytes32 salt) external payable {
        FileRecord storage file = _files[id];
        require(msg.sender == file.owner, NotYours());
        require(_isInsured(file) && round + DEADLINE < file.end, FileHasEnded());
        require(_demandOf[id] == 0, OutOfTurn());
        (uint8 needed, uint96 reward) = (uint8(_ceiling(file.segments, 2)), SafeCast.toUint96(ANSWER_GAS * block.basefee));
        _answersDue += needed;
        (uint256 bond, uint256 multiple) = (needed * uint256(reward), _answersDue / CHEAP_ANSWERS);
        require(msg.value >= bond + bond * multiple, WrongAmount(bond + bond * multiple));
        _addCredit(msg.sender, msg.value - bond - bond * multiple);
        _demandOf[id] = uint64(_disputes.length);
        _open(Dispute(id * MAX_REPLICAS, 0, round + DEADLINE, 0, needed, reward, salt));
        if (multiple != 0) _send(address(0), bond * multiple);
    }

    /// @notice Answers a dispute with samples of one segment's data. Anyone may.
    function answer(uint64 id, uint8 segment, bytes32[] calldata proof) external {
        Dispute storage dispute = _disputes[id];
        FileRecord storage file = _fileOf(dispute.replica);
        require(dispute.needed != 0 && _isInsured(file) && (dispute.shown >> segment) & 1 == 0, OutOfTurn());
        require(dispute.sector == 0 ? segment < file.segments : segment == (dispute.replica % MAX_REPLICAS) / file.copies, OutOfTurn());
        bytes32 seed = keccak256(abi.encode(dispute.seed, segment));
        Sealing.checkHeld(_rootOf(file, segment), _wordsOf(file.size, file.segments), seed, proof);
        dispute.shown |= uint64(1 << segment);
        if (dispute.sector == 0) --_answersDue;
        --dispute.needed;
        ++_sectorChanges;
        if (dispute.needed == 0) {
            _release(dispute);
            emit Answered(id);
        }
        if (dispute.reward != 0) _send(msg.sender, dispute.reward);
    }

    /// @dev Calls on a sector to show one of its replicas, unless it has an open dispute already.
    function _accuse(uint32 id, uint64 replica, bytes32 seed) internal {
        FileRecord storage file = _fileOf(replica);
        Dispute storage last = _disputes[_sectors[id].dispute];
        // A dispute about a file that has ended would be void, and must not shield the sector until its deadline.
        if (last.needed != 0 && !_isInsured(_fileOf(last.replica))) _release(last);
        if (_sectors[id].dispute != 0 || !_isInsured(file) || replica % MAX_REPLICAS >= _countOf(file)) return;
        Holding memory holding = _holdingOf(replica);
        if (holding.sector != id && holding.previous != id) return;
        _sectors[id].dispute = uint64(_disputes.length);
        _open(Dispute(replica, id, round + DEADLINE, 0, 1, 0, seed));
    }

    /// @dev Takes one step in deciding the oldest dispute, whose deadline has come.
    function _decideDispute() internal {
        Dispute storage dispute = _disputes[_decided + 1];
        FileRecord storage file = _fileOf(dispute.replica);
        if (_disputeStep != 0) return _confiscateHolder(dispute, file);
        bool hasFailed = dispute.needed != 0 && _isInsured(file);
        if (dispute.needed != 0) _release(dispute);
        if (hasFailed && dispute.sector == 0) {
            (_disputeStep, _isDemandCovered) = (_countOf(file), false);
            return;
        }
        if (hasFailed) _confiscate(dispute.sector);
        ++_decided;
    }

    /// @dev Looks at one replica of the oldest file that the committee takes for lost. The file is lost only if fewer
    /// than half of its segments have a sector left.
    function _checkSuspect() internal {
        uint64 id = _suspects[_checked];
        FileRecord storage file = _files[id];
        if (_isInsured(file) && 2 * _found < file.segments) {
            if (_suspectStep < _countOf(file)) {
                Holding memory holding = _holdingOf(id * MAX_REPLICAS + _suspectStep);
                bool isHeld = _isServing(_sectors[holding.sector]) || _isServing(_sectors[holding.previous]);
                if (isHeld) ++_found;
                else if (holding.sector != 0) _isSuspectCovered = true;
                _suspectStep += isHeld ? file.copies - (_suspectStep % file.copies) : 1;
                return;
            }
            _lose(id, _isSuspectCovered || round > file.since + DEADLINE);
        } else if (_isInsured(file)) {
            // Otherwise a dishonest committee could keep the callers of `runDue` busy with files that are whole.
            (_checked, _suspectsFrom) = (uint64(_suspects.length) - 1, round + 1);
        }
        (_checked, _suspectStep, _found, _isSuspectCovered) = (_checked + 1, 0, 0, false);
    }

    /// @dev Confiscates the sector that is liable for one replica of a file whose demand has failed, unless that
    /// replica's segment was shown. After the last replica, the file is lost.
    function _confiscateHolder(Dispute storage dispute, FileRecord storage file) private {
        --_disputeStep;
        if (_isInsured(file) && (dispute.shown >> (_disputeStep / file.copies)) & 1 == 0) {
            Holding memory holding = _holdingOf(dispute.replica + _disputeStep);
            uint32 liable = round >= holding.firmIn ? holding.sector : holding.previous;
            if (liable != 0) _isDemandCovered = true;
            _confiscate(liable);
        }
        if (_disputeStep != 0) return;
        if (_isInsured(file)) _lose(dispute.replica / MAX_REPLICAS, _isDemandCovered || round >= file.since + 2 * DEADLINE);
        ++_decided;
    }

    function _open(Dispute memory dispute) private {
        emit Disputed(uint64(_disputes.length), dispute.replica / MAX_REPLICAS, dispute.sector);
        _disputes.push(dispute);
        ++_sectorChanges;
    }

    function _confiscate(uint32 id) private {
        if (!_isServing(_sectors[id])) return;
        uint96 amount = _end(_sectors[id], Standing.Confiscated);
        (_pool, _reserved) = (_pool + amount, _reserved + amount);
        _confiscatedIn[round] += amount;
        emit Confiscated(id, amount);
    }

    /// @param isCovered Whether any sector was liable for what is missing, or the loss was claimed after the first holders'
    /// time to decline. If not, the file was never uploaded.
    function _lose(uint64 id, bool isCovered) private {
        if (!isCovered) return _close(id, State.NotUploaded);
        _close(id, State.Lost);
        _claims.push(id);
        _owed += _files[id].value;
    }
}

// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {TimelockController} from "@openzeppelin/contracts/governance/TimelockController.sol";

import {Pools} from "./Pools.sol";

/// @title Upgrades and changes of the settings, by a vote of the stake and behind a timelock
/// @notice The timelock owns every proxy's admin, and only this contract can use the timelock. Each operator
/// votes with all stake on its nodes in the current committee. The founder has no role once it has called `bind`.
contract Governance {
    struct Call {
        address target;
        bytes data;
    }

    struct Proposal {
        address proposer;
        /// When more than two thirds of the stake came to approve it, or 0 while they don't.
        uint64 approvedAt;
        bool isApplied;
        /// When it expires, while it is approved.
        uint64 expiresAt;
        Call[] calls;
        mapping(address operator => bool) approvals;
    }

    // solhint-disable-next-line gas-struct-packing
    struct ProposalView {
        address proposer;
        Call[] calls;
        /// The committee's stake that approves it, and all of the committee's stake.
        uint256 support;
        uint256 total;
        /// From when and until when it can be applied. Both are 0 while it is not approved.
        uint256 readyAt;
        uint256 expiresAt;
        bool isApplied;
    }

    /// @dev Unstaked coins are free at the latest when the epoch after the next begins, and an epoch can be
    /// ended after two and a half times its length. So this leaves stakers two epochs to notice an approval.
    uint256 private constant DELAY_EPOCHS = 7;
    /// @dev An approved proposal expires after this many delays, so that none waits for stakers who come later.
    uint256 private constant EXPIRY_DELAYS = 5;

    /// @notice The owner of the proxies' admins, and the only caller that can change the settings.
    TimelockController public immutable TIMELOCK;
    address private immutable FOUNDER;

    /// @notice The contract with the stake.
    Pools public staking;
    /// @notice The number of the last proposal. Numbers start at 1.
    uint64 public proposalCount;
    mapping(uint64 number => Proposal) private _proposals;

    /// @notice A proposal was made.
    event Proposed(uint64 indexed proposal, address indexed proposer);
    /// @notice An operator has given or withdrawn its approval.
    event Voted(uint64 indexed proposal, address indexed operator, bool approves);
    /// @notice A proposal has taken effect.
    event Applied(uint64 indexed proposal);

    error NotFounder();
    error NotMember();
    error NoSuchProposal();
    error EmptyProposal();
    error NotApproved();
    error NotReady(uint256 readyAt);
    error ProposalClosed();

    constructor(uint32 epochSeconds) {
        address[] memory self = new address[](1);
        self[0] = address(this);
        TIMELOCK = new TimelockController(DELAY_EPOCHS * epochSeconds, self, self, address(0));
        FOUNDER = msg.sender;
    }

    /// @notice Names the contract with the stake, once. That is deployed later, since it needs the timelock.
    function bind(Pools pools) external {
        require(msg.sender == FOUNDER && address(staking) == address(0), NotFounder());
        staking = pools;
    }

    /// @notice Proposes calls for the timelock to make. Only the operator of a seat may, and it is no vote.
    function propose(Call[] calldata calls) external {
        require(calls.length != 0, EmptyProposal());
        _checkMember();
        Proposal storage added = _proposals[++proposalCount];
        added.proposer = msg.sender;
        for (uint256 i = 0; i < calls.length; ++i) added.calls.push(calls[i]);
        emit Proposed(proposalCount, msg.sender);
    }

    /// @notice Gives or withdraws the caller's approval. The delay begins when more than two thirds of the
    /// stake approve, and begins again if a vote finds that they have stopped.
    function vote(uint64 number, bool approves) external {
        _checkMember();
        Proposal storage own = _open(number);
        own.approvals[msg.sender] = approves;
        emit Voted(number, msg.sender, approves);
        bool isApproved = _isApproved(own);
        if (isApproved == (own.approvedAt != 0)) return;
        own.approvedAt = isApproved ? uint64(block.timestamp) : 0;
        own.expiresAt = uint64(block.timestamp + EXPIRY_DELAYS * delay());
        (address[] memory targets, uint256[] memory values, bytes[] memory payloads) = _operation(own);
        if (isApproved) TIMELOCK.scheduleBatch(targets, values, payloads, 0, bytes32(uint256(number)), delay());
        else TIMELOCK.cancel(_operationId(number));
    }

    /// @notice Makes a proposal's calls once its delay is over, if the stake still approves. Anyone may call it.
    function execute(uint64 number) external {
        Proposal storage own = _open(number);
        require(own.approvedAt != 0 && _isApproved(own), NotApproved());
        require(block.timestamp >= _readyAt(number), NotReady(_readyAt(number)));
        own.isApplied = true;
        emit Applied(number);
        (address[] memory targets, uint256[] memory values, bytes[] memory payloads) = _operation(own);
        TIMELOCK.executeBatch(targets, values, payloads, 0, bytes32(uint256(number)));
    }

    /// @notice A proposal, or all zeros.
    function proposal(uint64 number) external view returns (ProposalView memory shown) {
        Proposal storage own = _proposals[number];
        (shown.proposer, shown.calls, shown.isApplied) = (own.proposer, own.calls, own.isApplied);
        (shown.support, shown.total) = _tally(own);
        if (own.approvedAt != 0 && !own.isApplied) (shown.readyAt, shown.expiresAt) = (_readyAt(number), own.expiresAt);
    }

    /// @notice The seconds from a proposal's approval until it can be applied.
    function delay() public view returns (uint256 length) {
        (uint256 current, uint256 next) = (staking.EPOCH_SECONDS(), staking.nextSettings().epochSeconds);
        length = DELAY_EPOCHS * (current > next ? current : next);
        if (length < TIMELOCK.getMinDelay()) length = TIMELOCK.getMinDelay();
    }

    // The stakes don't matter here.
    // slither-disable-next-line unused-return
    function _checkMember() private view {
        (address[] memory operators, ) = staking.electorate();
        for (uint256 i = 0; i < operators.length; ++i) {
            if (operators[i] == msg.sender) return;
        }
        revert NotMember();
    }

    function _open(uint64 number) private view returns (Proposal storage own) {
        own = _proposals[number];
        require(own.proposer != address(0), NoSuchProposal());
        require(!own.isApplied && (own.approvedAt == 0 || block.timestamp < own.expiresAt), ProposalClosed());
    }

    /// @dev Epochs may have become longer since the approval, and unstaking with them.
    function _readyAt(uint64 number) private view returns (uint256) {
        (uint256 scheduled, uint256 byEpochs) = (TIMELOCK.getTimestamp(_operationId(number)), _proposals[number].approvedAt + delay());
        return scheduled > byEpochs ? scheduled : byEpochs;
    }

    function _isApproved(Proposal storage own) private view returns (bool) {
        (uint256 support, uint256 total) = _tally(own);
        return 3 * support > 2 * total;
    }

    function _tally(Proposal storage own) private view returns (uint256 support, uint256 total) {
        (address[] memory operators, uint256[] memory stakes) = staking.electorate();
        for (uint256 i = 0; i < operators.length; ++i) {
            total += stakes[i];
            if (own.approvals[operators[i]]) support += stakes[i];
        }
    }

    function _operationId(uint64 number) private view returns (bytes32) {
        (address[] memory targets, uint256[] memory values, bytes[] memory payloads) = _operation(_proposals[number]);
        return TIMELOCK.hashOperationBatch(targets, values, payloads, 0, bytes32(uint256(number)));
    }

    function _operation(Proposal storage own) private view returns (address[] memory targets, uint256[] memory values, bytes[] memory payloads) {
        uint256 count = own.calls.length;
        (targets, values, payloads) = (new address[](count), new uint256[](count), new bytes[](count));
        for (uint256 i = 0; i < count; ++i) (targets[i], payloads[i]) = (own.calls[i].target, own.calls[i].data);
    }
}

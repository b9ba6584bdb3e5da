// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/// @title Theorem 4 of the FileInsurer paper, for half of the capacity failing at once
library DepositRatio {
    uint256 private constant ONE = 1e9;
    /// @dev The binary logarithm of one over the accepted odds of a shortfall, which are 1e-18.
    uint256 private constant LOG_RISK = 59_794_705_708;

    /// @notice The deposits that each unit of insured value needs, in billionths.
    /// @param copies The number of replicas for each least value.
    /// @param sectors The total capacity, counted in smallest sectors.
    /// @param load The insured value for each of those, counted in least values.
    function compute(uint256 copies, uint256 sectors, uint256 load) internal pure returns (uint256 ratio) {
        uint256 log = _log2(sectors < 2 ? 2 : sectors);
        ratio = (4 * (log + (LOG_RISK * ONE) / log)) / (copies * load) + 1;
        uint256 term = (10 * ONE) >> copies;
        if (ratio < term) ratio = term;
        term = (copies & 1 == 0 ? 2 * ONE : 1_414_213_563) >> (copies / 2);
        if (ratio < term) ratio = term;
    }

    /// @dev The binary logarithm in billionths. Each squaring gives one more binary digit.
    function _log2(uint256 number) private pure returns (uint256 log) {
        uint256 whole = 0;
        while (number >> (whole + 1) != 0) ++whole;
        uint256 rest = (number * ONE) >> whole;
        log = whole * ONE;
        for (uint256 digit = ONE / 2; digit > 10_000; digit /= 2) {
            rest = (rest * rest) / ONE;
            if (rest >= 2 * ONE) (rest, log) = (rest / 2, log + digit);
        }
    }
}

# Twenty drawn fields of 5 to 12 peers, one to four hops wide. See the column `against_bound`.
runs: 1
field: {from: 1, to: 20}

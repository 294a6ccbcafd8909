"""The paper's method: randomized block Kaczmarz with volume sampling and momentum."""

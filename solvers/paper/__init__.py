"""The paper's algorithms, its structural conditions and its numerical study."""

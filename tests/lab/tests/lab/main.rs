//! End-to-end tests of the real binary in the namespace lab. They form one executable, so that they share one pool of
//! threads: most of their time is spent waiting.

mod harness;

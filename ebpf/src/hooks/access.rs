//! An access interface: every frame is a client's.

super::programs!(access_tc, access_xdp, crate::access::receive);

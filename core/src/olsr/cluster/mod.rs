//! Clusters, as BIC-OLSR (sections 5.3.5.2 and 5.3.6) and MCLSR (section IV) both form them.
//!
//! `election` elects the heads, and finds those within three hops, which is enough to connect them
//! all. BIC-OLSR floods through the heads and the gateways between them. MCLSR, in `exchange`,
//! sends from head to head by unicast, along the routes of `heads`.

pub mod election;
pub mod exchange;
pub mod heads;

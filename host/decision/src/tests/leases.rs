//! What a sidecar may read as time passes and its connection fails.

use std::time::Duration;

use attrium_coherence::{Handling, Strategy};
use attrium_system::paused::advance;

use super::rig::{LEASE, MOMENT, seen, with_rig};
use crate::decision::AttributeSource::{Authority, Cache, Stale, Validated};
use crate::fault::Cause;

#[test]
fn an_acknowledged_write_is_read_under_every_strategy() {
    let cases = [
        (Strategy::Validate, Validated, Authority),
        (Strategy::Invalidate, Cache, Authority),
        (Strategy::Push, Cache, Cache),
    ];
    for (strategy, unchanged, changed) in cases {
        with_rig(strategy, Handling::default(), async |rig| {
            assert_eq!(rig.role().await, seen("admin", Authority));
            assert_eq!(rig.role().await, seen("admin", unchanged));
            rig.set_role("viewer").await.unwrap();
            assert_eq!(rig.role().await, seen("viewer", changed));
        });
    }
}

#[test]
fn an_idle_sidecar_keeps_its_lease_and_its_cache() {
    with_rig(Strategy::Invalidate, Handling::default(), async |rig| {
        rig.role().await.unwrap();
        for _ in 0..30 {
            advance(LEASE / 10).await;
            rig.evaluator.link().readiness().unwrap();
        }
        assert_eq!(rig.role().await, seen("admin", Cache));
    });
}

#[test]
fn a_sidecar_that_is_cut_off_stops_reading_before_the_write_is_acknowledged() {
    with_rig(Strategy::Invalidate, Handling::default(), async |rig| {
        rig.role().await.unwrap();
        rig.stall();
        let demotion = rig.set_role("viewer");
        advance(LEASE / 2).await;
        assert_eq!(rig.role().await, seen("admin", Cache));
        while rig.evaluator.link().readiness().is_ok() {
            assert!(!demotion.is_finished(), "the write was acknowledged within the sidecar's lease");
            advance(Duration::from_millis(10)).await;
        }
        assert_eq!(rig.role_by_timeout().await.unwrap_err().cause, Cause::Unavailable);
        demotion.await.unwrap();
    });
}

#[test]
fn after_an_outage_it_reads_what_was_written_meanwhile() {
    with_rig(Strategy::Push, Handling::default(), async |rig| {
        rig.role().await.unwrap();
        rig.stall();
        let demotion = rig.set_role("viewer");
        advance(2 * LEASE).await;
        demotion.await.unwrap();
        rig.resume();
        while rig.evaluator.link().readiness().is_err() {
            advance(MOMENT).await;
        }
        assert_eq!(rig.role().await.unwrap().value, Some("viewer".into()));
    });
}

#[test]
fn a_fetch_with_no_answer_ends_at_the_timeout_and_is_not_taken_for_absent() {
    with_rig(Strategy::Invalidate, Handling::default(), async |rig| {
        rig.stall();
        let fault = rig.role_by_timeout().await.unwrap_err();
        assert_eq!(fault.cause, Cause::Unavailable);
        assert!(fault.message.ends_with("the authority did not answer within 1s"), "{}", fault.message);
    });
}

#[test]
fn max_stale_outlasts_the_lease_by_its_own_length_only() {
    let handling = Handling { max_stale: Some(3 * LEASE), ..Handling::default() };
    with_rig(Strategy::Invalidate, handling, async |rig| {
        rig.role().await.unwrap();
        rig.stall();
        advance(2 * LEASE).await;
        assert_eq!(rig.role_by_timeout().await, seen("admin", Stale));
        advance(2 * LEASE).await;
        assert_eq!(rig.role_by_timeout().await.unwrap_err().cause, Cause::Unavailable);
    });
}

#[test]
fn no_write_waits_for_a_sidecar_that_has_closed() {
    with_rig(Strategy::Invalidate, Handling::default(), async |rig| {
        rig.role().await.unwrap();
        rig.evaluator.link().close().await;
        rig.set_role("viewer").await.unwrap();
        assert_eq!(rig.role().await.unwrap_err().cause, Cause::Unavailable);
    });
}

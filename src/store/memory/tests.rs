//! What the conformance suite cannot see: sizes, exact shares and the overflow cells.

use futures_util::FutureExt;

use super::*;
use crate::store::{Budget, ClaimKind};
use crate::{ManualClock, Rate};

const SECOND: Duration = Duration::from_secs(1);

fn store(capacity: usize) -> (MemoryStore, ManualClock) {
    let clock = ManualClock::from_unix_millis(0);
    (MemoryStore::with_capacity_and_clock(capacity, clock.clone()), clock)
}

fn once(owner: u64, number: u64, keep: Duration) -> Claim {
    let owner = Id::numbered(owner);
    Claim::new(owner, owner, Id::numbered(number), keep, ClaimKind::Once)
}

fn address(number: u64, rate: Rate) -> Charge {
    // The store spreads names evenly only if they look like the output of a hash, as real ones do.
    let name = Id::from_bytes(fastrand::Rng::with_seed(number).u128(..).to_le_bytes());
    Budget { name, rate, anonymous: true }.charge(Id::numbered(0))
}

fn ask(store: &MemoryStore, claim: &Claim) -> Decision {
    store.claim(claim, None).now_or_never().unwrap().unwrap()
}

fn granted(store: &MemoryStore, claim: &Claim) -> bool {
    ask(store, claim) == Decision::Granted(Grant::FREE)
}

fn settled(store: &MemoryStore, claim: &Claim, settlement: Settlement) -> bool {
    store.settle(claim, settlement).now_or_never().unwrap().unwrap()
}

fn taken(store: &MemoryStore, charges: &[Charge]) -> bool {
    matches!(store.charge(charges).now_or_never(), Some(Ok(Decision::Granted(_))))
}

fn record_bytes(store: &MemoryStore) -> usize {
    store.0.cache.bytes()
}

#[test]
fn each_owner_gets_half_of_what_the_others_left() {
    let (store, clock) = store(64);
    let fill =
        |owner| (0..64).filter(|n| granted(&store, &once(owner, owner * 64 + n, SECOND))).count();
    assert_eq!([0, 1, 2, 3, 4, 5, 6, 7].map(fill), [32, 16, 8, 4, 2, 1, 1, 0]);
    assert_eq!(store.len(), 64);
    clock.advance(SECOND);
    assert_eq!(fill(0), 32);
}

#[test]
fn a_store_on_the_system_clock_has_the_capacity_that_was_asked_for() {
    let store = MemoryStore::with_capacity(4);
    assert_eq!((0..4).filter(|&n| granted(&store, &once(1, n, SECOND * 3600))).count(), 2);
}

#[test]
fn released_leases_do_not_make_room_seem_short() {
    let (store, _) = store(8);
    for number in 0..20 {
        let kind = ClaimKind::Lease { token: 1, term: SECOND, body: None, variant: None };
        let lease = Claim { kind, ..once(1, number, SECOND) };
        assert!(granted(&store, &lease) && settled(&store, &lease, Settlement::Release));
    }
    assert_eq!(store.0.shards.lock(0).counts(), [None]);
}

#[test]
fn nonces_count_against_the_share_for_ever() {
    let (store, clock) = store(4);
    let nonce = |id, n| Claim { kind: ClaimKind::Increasing(n), ..once(1, id, SECOND) };
    assert!(granted(&store, &nonce(1, 1)) && granted(&store, &nonce(2, 1)));
    clock.advance(SECOND * 3600);
    assert_eq!(ask(&store, &nonce(3, 1)), Decision::Full);
    assert!(granted(&store, &nonce(1, 2)));
}

#[test]
fn expiry_rounds_up_and_ignores_the_calendar() {
    let (store, clock) = store(8);
    clock.advance(SECOND / 2);
    assert!(granted(&store, &once(1, 1, SECOND)));
    clock.jump_to_unix_millis(u64::MAX);
    clock.advance(SECOND);
    assert_eq!(ask(&store, &once(1, 1, SECOND)), Decision::Seen);
    clock.advance(SECOND / 2);
    assert!(granted(&store, &once(1, 1, SECOND)));
}

#[test]
fn extreme_sizes_and_times_fail_closed() {
    assert_eq!(ask(&store(0).0, &once(1, 1, SECOND)), Decision::Full);
    let (store, clock) = store(usize::MAX);
    assert!(granted(&store, &once(1, 1, Duration::MAX)));
    clock.advance(Duration::MAX);
    assert_eq!(ask(&store, &once(1, 1, Duration::MAX)), Decision::Seen);
    assert!(!taken(&store, &[]));
}

#[test]
fn a_record_takes_at_most_64_bytes_while_growing_and_churning() {
    // Rates on both sides of the sizes at which a table doubles.
    for per_second in [9, 11, 12, 13, 15, 17, 19, 21, 23] {
        let (store, clock) = store(30_000);
        let mut sent = 0;
        for second in 1..=1500 {
            for _ in 0..per_second {
                sent += 1;
                assert!(granted(&store, &once(1, sent, SECOND * 300)));
            }
            let (live, bytes) = (second.min(300) * per_second, record_bytes(&store));
            assert!(live < 100 || bytes <= 64 * live, "{bytes} bytes for {live} records");
            clock.advance(SECOND);
        }
    }
}

#[test]
fn memory_is_given_back_by_later_calls() {
    let (store, clock) = store(30_000);
    for number in 0..5000 {
        let kind =
            ClaimKind::Lease { token: 1, term: SECOND, body: Some(Id::numbered(0)), variant: None };
        assert!(granted(&store, &Claim { kind, ..once(1, number, SECOND) }));
    }
    assert!(granted(&store, &once(1, 5000, SECOND * 3600)));
    clock.advance(SECOND * 60);
    assert!(granted(&store, &once(1, 5001, SECOND)));
    assert!(record_bytes(&store) < 500);
}

#[test]
fn waiting_spends_nothing() {
    let (store, _) = store(0);
    let charge = [address(1, Rate::per_minute(1))];
    assert_eq!(store.wait(&charge[0]), None);
    assert!(taken(&store, &charge));
    assert_eq!(store.wait(&charge[0]), Some(SECOND * 60));
}

#[test]
fn a_stale_clock_reading_does_not_shorten_the_burst() {
    let (store, _) = store(0);
    let slot = store.0.slot(&address(1, Rate::per_hour(2))).unwrap();
    assert_eq!(store.0.budgets.charge(slot, 10), Ok(Grant { remaining: Some(1), ..Grant::FREE }));
    assert_eq!(store.0.budgets.charge(slot, 9), Ok(Grant { remaining: Some(0), ..Grant::FREE }));
}

#[test]
fn pairs_in_either_order_or_in_one_shard_do_not_deadlock() {
    let (store, _) = store(0);
    let rate = Rate::per_day(1_000_000);
    let run = |flip: u64| {
        let pair = |n: u64| [flip, 1 - flip].map(|side| address(side * (n % 1000), rate));
        assert!((0..20_000).all(|n| taken(&store, &pair(n))));
    };
    std::thread::scope(|scope| {
        scope.spawn(|| run(0));
        run(1);
    });
}

#[test]
fn a_flood_of_addresses_is_capped_and_resets_nobody() {
    let (store, clock) = store(0);
    let daily = |number| [address(number, Rate::per_day(1))];
    assert!(taken(&store, &daily(0)));
    let flood = |numbers: std::ops::Range<u64>| {
        numbers.filter(|&number| taken(&store, &[address(number, Rate::per_minute(1))])).count()
    };
    assert_eq!(flood(1000..1_001_000), 1_000_000);
    assert!(flood(2_000_000..2_300_000) < 300_000, "the table never filled");
    assert!(store.0.budgets.bytes() <= 32 << 20);

    let late: Vec<_> = (1..100).filter(|&number| taken(&store, &daily(number))).collect();
    assert!(!late.is_empty());
    let key = |number| {
        [Budget { name: Id::numbered(number), rate: Rate::per_day(1), anonymous: false }
            .charge(Id::numbered(0))]
    };
    assert!((100..1000).all(|number| taken(&store, &key(number))));

    // The flood's budgets have refilled, so the latecomers would now find places of their own.
    clock.advance(SECOND * 120);
    assert!(late.iter().chain(&[0]).all(|&number| !taken(&store, &daily(number))));
    flood(3_000_000..3_005_000);
    assert!(store.0.budgets.bytes() <= 4 << 20);
}

/// The model is a list of live records, each with its owner and its last second.
#[test]
fn any_sequence_of_claims_and_settlements_agrees_with_a_plain_model() {
    const CAPACITY: usize = 40;
    for seed in 0..20 {
        let ((store, clock), mut random) = (store(CAPACITY), fastrand::Rng::with_seed(seed));
        let (mut model, mut now) = (Vec::<(Claim, u64)>::new(), 0);
        for step in 0..600 {
            let pause = if random.u8(..12) == 0 { random.u64(..20) } else { 0 };
            clock.advance(Duration::from_secs(pause));
            now += pause;
            model.retain(|(_, end)| *end > now);
            if random.u8(..6) == 0 && !model.is_empty() {
                let (index, term) = (random.usize(..model.len()), random.u64(60..200));
                let renewal = Settlement::Renew(Duration::from_secs(term));
                if now + term > model[index].1 {
                    assert!(settled(&store, &model[index].0, renewal));
                    model[index].1 = now + term;
                }
            }
            if random.u8(..4) == 0 && !model.is_empty() {
                let (claim, _) = model.swap_remove(random.usize(..model.len()));
                assert!(settled(&store, &claim, Settlement::Release));
                continue;
            }
            let life = random.u64(1..60);
            let kind = ClaimKind::Lease {
                token: step + 1,
                term: Duration::from_secs(life),
                body: None,
                variant: None,
            };
            let claim = Claim { kind, ..once(random.u64(..3), random.u64(..150), Duration::ZERO) };
            let held = model.iter().filter(|(other, _)| other.owner == claim.owner).count();
            let expected = match model.iter().find(|(other, _)| other.id == claim.id) {
                Some((_, end)) => Decision::Leased { wait: Duration::from_secs(end - now) },
                None if held >= CAPACITY - model.len() => Decision::Full,
                None => {
                    model.push((claim.clone(), now + life));
                    Decision::Granted(Grant::FREE)
                }
            };
            assert_eq!(ask(&store, &claim), expected, "seed {seed}, step {step}");
        }
        assert_eq!((store.len(), store.is_empty()), (model.len(), model.is_empty()));
    }
}

#[test]
fn the_shards_add_up_to_the_capacity_and_fill_evenly() {
    let (store, _) = store(3 * MIN_SHARD_CAPACITY + 2);
    let filled = (0..60_000).filter(|n| granted(&store, &once(*n, *n, SECOND))).count();
    assert_eq!(
        (store.0.shards.len(), filled, store.capacity()),
        (3, 3 * MIN_SHARD_CAPACITY + 2, filled)
    );
}

#[test]
fn budgets_that_have_refilled_give_their_memory_back() {
    let (store, clock) = store(10);
    assert!(store.is_empty());
    let flood = |numbers: std::ops::Range<u64>| {
        numbers.for_each(|n| assert!(taken(&store, &[address(n, Rate::per_second(1))])))
    };
    flood(0..50_000);
    let before = store.0.budgets.bytes();
    clock.advance(SECOND * 15);
    flood(0..2000);
    assert!(store.0.budgets.bytes() < before / 8);
}

#[test]
fn leases_and_records_end_on_time_and_not_with_their_slice() {
    let (store, clock) = store(100);
    let lease = |number, token, keep| Claim {
        kind: ClaimKind::Lease { token, term: SECOND, body: None, variant: None },
        ..once(1, number, keep)
    };
    assert!(granted(&store, &once(1, 0, SECOND)));
    clock.advance(SECOND);
    assert!(granted(&store, &once(1, 1, SECOND)));
    assert!(granted(&store, &lease(2, 1, SECOND * 60)) && granted(&store, &lease(3, 1, SECOND)));
    clock.advance(SECOND);
    assert!(granted(&store, &once(1, 1, SECOND)));
    let flagged = Decision::Granted(Grant { may_be_copy: true, ..Grant::FREE });
    assert_eq!(ask(&store, &lease(2, 2, SECOND * 60)), flagged);
    assert!(!settled(&store, &lease(3, 1, SECOND), Settlement::Commit));
}

/// Charges the address of this number in the first shard, and in the cell that `cell_bits` picks.
fn taken_in_one_shard(store: &MemoryStore, number: u64, cell_bits: u64, rate: Rate) -> bool {
    let fingerprint = store.0.hash(&Id::numbered(number)).0;
    let slot = Slot::new((fingerprint, cell_bits << 32), &address(number, rate).budget.unwrap(), 1);
    store.0.budgets.charge(slot, store.0.now()).is_ok()
}

#[test]
fn a_full_table_of_addresses_has_room_a_second_after_their_budgets_refill() {
    let (store, clock) = store(0);
    let taken = |number| taken_in_one_shard(&store, number, 0, Rate::per_second(1));
    assert!(!(0..20_000).all(taken), "the table never filled");
    clock.advance(SECOND);
    assert!((20_000..20_100).all(taken));
}

#[test]
fn a_flood_that_spends_every_cell_resets_none_of_them() {
    let (store, clock) = store(0);
    let taken = |number| taken_in_one_shard(&store, number, number << 20, Rate::per_day(1));
    assert!((0..20_000).filter(|&number| taken(number)).count() < 16_000);
    clock.advance(SECOND * 60);
    assert!(!(0..20_000).any(taken));
}

#[test]
fn steady_traffic_leaves_few_slices_and_shards_end_theirs_at_different_times() {
    let (store, clock) = store(4 * MIN_SHARD_CAPACITY);
    let ends = || store.0.shards.each().map(|shard| shard.slice_ends()).collect::<Vec<_>>();
    let mut sent = 0..;
    assert!(sent.by_ref().take(200).all(|number| granted(&store, &once(1, number, SECOND * 300))));
    assert_eq!(ends(), [[400], [394], [388], [382]]);
    for _ in 0..1000 {
        clock.advance(SECOND);
        assert!(
            sent.by_ref().take(20).all(|number| granted(&store, &once(1, number, SECOND * 300)))
        );
        assert!(ends().iter().all(|ends| ends.len() <= 5), "{:?}", ends());
    }
}

#[test]
fn a_copy_is_seen_whichever_slice_holds_the_original_and_until_its_own_expiry() {
    let (store, clock) = store(100);
    let lives = [3, 30, 35, 300, 86_400];
    assert!(lives.iter().all(|&life| granted(&store, &once(1, life.into(), SECOND * life))));
    let mut now = 0;
    for life in lives {
        let copy = once(1, life.into(), SECOND * 7);
        clock.advance(SECOND * (life - 1 - now));
        assert_eq!(ask(&store, &copy), Decision::Seen);
        clock.advance(SECOND);
        assert!(granted(&store, &copy) && !granted(&store, &copy));
        now = life;
    }
}

#[test]
fn an_idle_shard_is_freed_by_a_call_to_another() {
    let (store, clock) = store(8 * MIN_SHARD_CAPACITY);
    assert!((0..5000).all(|number| granted(&store, &once(1, number, SECOND * 30))));
    clock.advance(SECOND * 40);
    assert!(granted(&store, &once(1, 5000, SECOND)));
    assert!(record_bytes(&store) < 500);
}

#[test]
fn slices_are_counted_only_when_room_is_short_and_a_count_lasts_until_a_record_expires() {
    let (store, clock) = store(8);
    let counts = || store.0.shards.lock(0).counts();
    for (number, life) in [(1, 30), (2, 35), (3, 300), (4, 300)] {
        assert!(granted(&store, &once(1, number, SECOND * life)));
    }
    assert_eq!(counts(), [None, None]);
    assert_eq!(ask(&store, &once(1, 5, SECOND)), Decision::Full);
    assert_eq!(counts(), [Some((2, 30)), Some((2, 300))]);
    clock.advance(SECOND * 30);
    // The stale count still leaves room for another owner, so it is not made again.
    assert!(granted(&store, &once(2, 5, SECOND * 300)));
    assert_eq!(counts(), [Some((2, 30)), Some((3, 300))]);
    assert!(granted(&store, &once(1, 6, SECOND * 300)));
    assert_eq!(counts(), [Some((1, 35)), Some((4, 300))]);
}

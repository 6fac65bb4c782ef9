use bytes::Bytes;

use super::clients::MAX_CLIENTS;
use super::*;

const LEASE: Duration = Duration::from_secs(30);
const BOTH: Share = Share { access: READ | WRITE, deny: 0 };

fn identity(number: usize) -> Identity {
    let mut key = [0; 32];
    key[..8].copy_from_slice(&number.to_be_bytes());
    Identity { key, verifier: 1, principal: Some(0) }
}

fn name(number: usize) -> Name {
    number.to_be_bytes().into()
}

fn new_state() -> State {
    State::new(Instant::now(), LEASE, Vec::new(), LEASE)
}

fn pass(state: &mut State, time: Duration, can_reclaim: bool) {
    let later = state.now + time;
    state.at(later).tick(can_reclaim);
}

fn old_client(state: &mut State, number: usize) -> Outcome<(u64, u32)> {
    let (id, token) = state.set_client_id(identity(number))?;
    state.confirm_client_id(id, token, Some(0))?;
    Ok((id, state.renew(id, None)?))
}

fn session(state: &mut State, number: usize) -> Outcome<(u32, u32)> {
    let (id, seq, _) = state.exchange_id(identity(number), false)?;
    let channel = Channel {
        request_bytes: 999,
        reply_bytes: 999,
        cached_bytes: 999,
        operations: 9,
        slots: 999,
    };
    let back = BackChannel { connection: None, program: 0, minor: 1, user: None };
    let session = state.create_session(id, seq, Some(0), [channel; 2], back)?;
    Ok((state.find(id, true).unwrap(), session.fore.slots))
}

#[test]
fn clients_have_a_limit_and_lapsed_ones_make_room() {
    let mut state = new_state();
    for number in 0..MAX_CLIENTS {
        let (_, client) = old_client(&mut state, number).unwrap();
        state.open(client, &name(0), &name(0), BOTH, false).unwrap();
    }
    pass(&mut state, LEASE, true);
    assert_eq!(old_client(&mut state, MAX_CLIENTS), Err(Status::Delay));
    pass(&mut state, LEASE, true);
    assert!(old_client(&mut state, MAX_CLIENTS).is_ok() && state.files.is_empty());
}

#[test]
fn sessions_and_slots_have_limits() {
    let mut state = new_state();
    let first: Vec<_> = (0..9).map(|_| session(&mut state, 0).map(|(_, slots)| slots)).collect();
    assert_eq!(first, [[Ok(64); 8].as_slice(), &[Err(Status::NoSpc)]].concat());
    let granted: Vec<u32> = (8..)
        .map_while(|number| session(&mut state, number / 8).ok())
        .map(|(_, slots)| slots)
        .collect();
    assert_eq!((granted.last(), granted.iter().sum::<u32>() + 8 * 64), (Some(&4), 131_072));
}

#[test]
fn opens_and_locks_have_limits_for_each_client_and_for_all_and_can_still_be_given_up() {
    let mut state = new_state();
    let mut counts = Vec::new();
    for number in 0..5 {
        let (client, _) = session(&mut state, number).unwrap();
        state.reclaim_complete(client).unwrap();
        let via = Some(client);
        let file = name(number);
        let Ok((open, _)) = state.open(client, &name(0), &file, BOTH, false) else { break };
        let locker = Locker::New { open, client_id: 0, owner: name(0), seq: 0 };
        let mut held = None;
        let outcome = (0..).try_for_each(|at| {
            let lock =
                Lock { range: Range::new(4 * at, 3).unwrap(), exclusive: true, waits: false };
            held = state
                .lock(&locker, via, &file, lock, false)
                .or_else(|_| {
                    state.tick(true);
                    state.lock(&locker, via, &file, lock, false)
                })?
                .ok();
            Outcome::Ok(())
        });
        assert_eq!(outcome, Err(Status::Resource));
        counts.push(state.clients[&client].ranges);
        held.inspect(|held| {
            assert!(state.unlock(*held, via, &file, Range::new(0, 3).unwrap()).is_ok())
        });
    }
    assert!(
        counts[..4].iter().all(|count| (65_500..MAX_ITEMS_PER_CLIENT).contains(count))
            && counts[4] < 100,
        "{counts:?}"
    );
}

#[test]
fn an_owners_last_request_is_answered_again_and_others_must_come_in_order() {
    let mut state = new_state();
    let (id, client) = old_client(&mut state, 0).unwrap();
    let answer =
        |status| Answered { operation: 18, status, body: Bytes::from("results"), file: None };
    let who = Sequenced::ByName(id, name(0));
    let turn = state.begin_turn(&who, 18, 7).unwrap().unwrap();
    assert_eq!(state.begin_turn(&who, 18, 7).err(), Some(Status::Delay));
    let (open, must_confirm) = state.open(client, &name(0), &name(0), BOTH, false).unwrap();
    state.end_turn(turn, answer(Ok(())));
    assert!(must_confirm && state.check_io(open, None, &name(0), READ) == Err(Status::BadStateId));
    state.confirm_open(open, &name(0)).unwrap();
    assert_eq!(state.check_io(open, None, &name(0), READ), Err(Status::OldStateId));

    assert_eq!(state.begin_turn(&who, 18, 7).unwrap().err(), Some(answer(Ok(()))));
    assert_eq!(
        [(4, 7), (18, 9)].map(|(operation, seq)| state.begin_turn(&who, operation, seq).err()),
        [Some(Status::BadSeqId); 2]
    );
    // The first of these does not use up its number.
    for status in [Status::BadStateId, Status::NoEnt] {
        let turn = state.begin_turn(&Sequenced::ByStateId(open), 18, 8).unwrap().unwrap();
        state.end_turn(turn, answer(Err(status)));
    }
    assert_eq!(state.begin_turn(&who, 18, 8).unwrap().err(), Some(answer(Err(Status::NoEnt))));
}

#[test]
fn the_grace_period_waits_for_the_volumes_but_not_for_ever() {
    let mut state = State::new(Instant::now(), LEASE, vec![identity(0).key], LEASE);
    (0..9).for_each(|_| pass(&mut state, LEASE, false));
    assert!(state.is_in_grace() && state.actions.is_empty());
    pass(&mut state, LEASE, false);
    assert!(!state.is_in_grace() && state.actions == [Action::Forget(identity(0).key)]);
}

#[test]
fn only_a_client_with_open_files_and_a_recent_word_holds_up_a_restart() {
    let mut state = new_state();
    let key = identity(0).key;
    let (id, client) = old_client(&mut state, 0).unwrap();
    let actions_after = |state: &mut State, time| {
        pass(state, time, true);
        std::mem::take(&mut state.actions)
    };
    assert_eq!(actions_after(&mut state, Duration::ZERO), []);
    let (open, _) = state.open(client, &name(0), &name(0), BOTH, false).unwrap();
    assert_eq!(state.actions, [Action::Remember(key)]);
    assert_eq!(actions_after(&mut state, 3 * LEASE), [Action::Remember(key), Action::Forget(key)]);
    state.renew(id, None).unwrap();
    assert_eq!(actions_after(&mut state, Duration::ZERO), [Action::Remember(key)]);
    let open = state.confirm_open(open, &name(0)).unwrap();
    state.close(open, None, &name(0)).unwrap();
    assert_eq!(
        [FORGET_AFTER; 2].map(|time| actions_after(&mut state, time)),
        [vec![], vec![Action::Forget(key)]]
    );
}

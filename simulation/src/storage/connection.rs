//! A node's end of attach's connection: gives the core each request, and lets them run side by side.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use nad_core::Handle;
use nbd_proto::transmission::{Command, Errno, Reply, Request};
use spiral_channel::DialError;

use super::machine::{Export, Machine};
use super::wire::Wire;
use crate::tally::count;
use crate::task::{Task, jitter, next_tick, poll_all};

/// Holds back the requests with one command, so that a scripted history can act while one is on its way.
#[derive(Default)]
pub struct Gate {
    pub command: Cell<Option<Command>>,
    /// How many requests it has held back.
    pub caught: Cell<u32>,
}

pub async fn serve(export: Arc<Export>, wire: Wire, gate: Rc<Gate>) {
    while wire.is_silent() {
        next_tick().await;
    }
    // No claim comes before TLS's handshake, which needs both ends.
    if !wire.has_attach_closed() {
        match export.claim(wire.claim, wire.evicts).await {
            Ok((handle, claimed)) => {
                wire.answer(Ok(claimed));
                transmit(&handle, &wire, &gate).await;
            }
            Err(denied) => {
                let (kind, message) = (denied.reply_kind(), denied.to_string());
                wire.answer(Err(DialError::Refused { kind, message }));
            }
        }
    }
    wire.close();
}

async fn transmit(handle: &Handle<Machine>, wire: &Wire, gate: &Gate) {
    let mut running: Vec<Task<'_>> = Vec::new();
    let mut has_said_goodbye = false;
    while !(running.is_empty() && (has_said_goodbye || wire.is_drained())) {
        next_tick().await;
        while let Some((request, payload)) = wire.next_request() {
            match request.command {
                Command::Disconnect => has_said_goodbye = true,
                _ => running.push(Box::pin(answer(handle, wire, gate, request, payload))),
            }
        }
        poll_all(&mut running);
    }
    if has_said_goodbye {
        // If the state directory is full, the claim lapses instead.
        drop(handle.release());
    }
}

async fn answer(
    handle: &Handle<Machine>,
    wire: &Wire,
    gate: &Gate,
    request: Request,
    mut buffer: Vec<u8>,
) {
    let is_held = || gate.command.get() == Some(request.command);
    gate.caught.set(gate.caught.get() + u32::from(is_held()));
    while is_held() {
        next_tick().await;
    }
    if request.command != Command::Heartbeat {
        jitter().await;
    }
    if let result @ Err(_) = request.validate(handle.disk().size()) {
        return wire.reply(Reply { cookie: request.cookie, result }, &[]);
    }
    if request.reply_len() > 0 {
        buffer = vec![0; request.reply_len()];
    }
    let result = handle.execute(&request, &mut buffer).await;
    match (result, request.command) {
        (Err(Errno::PERM), _) => count("late write refused"),
        (Ok(()), Command::Batch) => count("gathered"),
        _ => {}
    }
    let len = if result.is_ok() { request.reply_len() } else { 0 };
    wire.reply(Reply { cookie: request.cookie, result }, &buffer[..len]);
}

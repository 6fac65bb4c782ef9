//! As much of nftables' netlink interface as the guards need.
//!
//! The `nft` program cannot make their table, because a table is owned by the socket that made it.

use std::io::{self, Read};

use netlink_packet_core::{
    DefaultNla, NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload,
};
use netlink_packet_netfilter::nftables::{
    Bitwise, ChainAttribute, ChainMessage, Cmp, DataAttribute, Expressions, Hook, HookNumber,
    Immediate, InetHookNumber, Meta, MetaKey, NfTablesMessage, Operator, Payload, Register,
    RuleAttribute, RuleMessage, TableAttribute, TableFlags, TableMessage, Verdict,
    VerdictAttribute,
};
use netlink_packet_netfilter::none::ControlMessage;
use netlink_packet_netfilter::{
    NetfilterHeader, NetfilterMessage, NetfilterMessageInner, NetfilterProtoFamily,
};
use rustix::io::Errno;
use rustix::net::netlink::{self, SocketAddrNetlink};
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};
use socket2::Socket;

/// `NFNL_SUBSYS_NFTABLES`, which a batch names as its resource.
const SUBSYSTEM: u16 = 10;
/// Each rule below needs one value at a time.
const REGISTER: Register = Register::Reg1;
const FIN: u8 = 1;
const RST: u8 = 4;

/// A base chain of the `inet` family.
pub struct Chain {
    pub name: &'static str,
    /// `filter`, or `route` if the packet is to be routed again when its mark changes.
    pub kind: &'static str,
    pub hook: InetHookNumber,
    pub priority: i32,
    pub rules: Vec<Rule>,
}

/// Tests and then actions, in the order in which they are added.
#[derive(Default)]
pub struct Rule(Vec<Expressions>);

/// A netlink socket to netfilter. Every request needs `CAP_NET_ADMIN`.
pub struct Nftables(Socket);

impl Nftables {
    pub fn open() -> io::Result<Self> {
        let socket = rustix::net::socket_with(
            AddressFamily::NETLINK,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            Some(netlink::NETFILTER),
        )?;
        Ok(Self(socket.into()))
    }

    /// Puts a table in the place of any other of that name, in one step. With [`TableFlags::Owner`], only this
    /// socket can change it, a flush passes it by, and it ends when the socket is closed.
    pub fn replace(
        &mut self,
        table: &str,
        flags: TableFlags,
        chains: Vec<Chain>,
    ) -> io::Result<()> {
        let mut changes = removal(table);
        let attributes = vec![TableAttribute::Name(table.into()), TableAttribute::Flags(flags)];
        changes.push(NfTablesMessage::NewTable(TableMessage { attributes }));
        changes.extend(chains.into_iter().flat_map(|chain| chain.into_messages(table)));
        self.commit(changes)
    }

    /// It is no error if there is no such table.
    pub fn remove(&mut self, table: &str) -> io::Result<()> {
        self.commit(removal(table))
    }

    /// The table's attributes, if it exists.
    pub fn find(&mut self, table: &str) -> io::Result<Option<Vec<TableAttribute>>> {
        self.0.send(&encode(NfTablesMessage::GetTable(named(table)), 0, 0))?;
        match self.answer() {
            Ok(Some(NetfilterMessageInner::NfTables(NfTablesMessage::NewTable(table)))) => {
                Ok(Some(table.attributes))
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(None),
        }
    }

    /// Wakes the socket with this port number from [`Self::wait`].
    pub fn wake(&self, port: u32) -> io::Result<()> {
        rustix::net::sendto(&self.0, &[0], SendFlags::empty(), &SocketAddrNetlink::new(port, 0))?;
        Ok(())
    }

    /// Waits for [`Self::wake`]. The kernel lets only a process with `CAP_NET_ADMIN` do that.
    pub fn wait(&mut self) -> io::Result<()> {
        spiral_sys::uninterrupted(|| self.0.read(&mut [0])).map(drop)
    }

    /// The kernel makes all the changes or none, and has answered when `send` returns.
    fn commit(&mut self, changes: Vec<NfTablesMessage>) -> io::Result<()> {
        let mut batch = encode(ControlMessage::BatchBegin, 0, SUBSYSTEM);
        for change in changes {
            let flags = match change {
                NfTablesMessage::DeleteTable(_) => 0,
                NfTablesMessage::NewRule(_) => NLM_F_CREATE | NLM_F_APPEND,
                _ => NLM_F_CREATE,
            };
            batch.extend(encode(change, flags | NLM_F_ACK, 0));
        }
        batch.extend(encode(ControlMessage::BatchEnd, 0, SUBSYSTEM));
        self.0.send(&batch)?;
        let mut outcome = Ok(());
        loop {
            match self.answer() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return outcome,
                answer => outcome = outcome.and(answer.map(drop)),
            }
        }
    }

    /// Takes the next answer without waiting. `None` is a bare acknowledgement.
    fn answer(&mut self) -> io::Result<Option<NetfilterMessageInner>> {
        let mut buffer = [0; 8192];
        let (len, _) = rustix::net::recv(&self.0, &mut buffer, RecvFlags::DONTWAIT)?;
        let message = NetlinkMessage::<NetfilterMessage>::deserialize(&buffer[..len])
            .map_err(|_| Errno::BADMSG)?;
        match message.payload {
            NetlinkPayload::InnerMessage(message) => Ok(Some(message.inner)),
            NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io()),
            _ => Ok(None),
        }
    }
}

impl Chain {
    fn into_messages(self, table: &str) -> impl Iterator<Item = NfTablesMessage> {
        let hook = vec![
            Hook::Number(HookNumber::Inet(self.hook)),
            Hook::Priority(self.priority.cast_unsigned()),
        ];
        let attributes = vec![
            ChainAttribute::Table(table.into()),
            ChainAttribute::Name(self.name.into()),
            ChainAttribute::Type(self.kind.into()),
            ChainAttribute::Hook(hook),
        ];
        let rules = self.rules.into_iter().map(move |Rule(expressions)| {
            let attributes = vec![
                RuleAttribute::Table(table.into()),
                RuleAttribute::Chain(self.name.into()),
                RuleAttribute::Expressions(expressions.into_iter().map(Into::into).collect()),
            ];
            NfTablesMessage::NewRule(RuleMessage { attributes })
        });
        std::iter::once(NfTablesMessage::NewChain(ChainMessage { attributes })).chain(rules)
    }
}

impl Rule {
    /// `meta mark`: the packet's own mark, which any firewall rule may change.
    pub fn packet_mark(self, operator: Operator, mark: u32) -> Self {
        self.meta(MetaKey::Mark).compare(operator, &mark.to_ne_bytes())
    }

    /// `socket mark`: that of the socket which sent the packet.
    pub fn socket_mark(self, mark: u32) -> Self {
        self.load_socket_mark().compare(Operator::Equal, &mark.to_ne_bytes())
    }

    /// `socket mark & mask != bits`.
    pub fn socket_mark_without(self, mask: u32, bits: u32) -> Self {
        self.load_socket_mark()
            .mask(&mask.to_ne_bytes())
            .compare(Operator::NotEqual, &bits.to_ne_bytes())
    }

    fn load_socket_mark(self) -> Self {
        const NFTA_SOCKET_KEY: u16 = 1;
        const NFTA_SOCKET_DREG: u16 = 2;
        const NFT_SOCKET_MARK: u32 = 1;
        let attributes = [(NFTA_SOCKET_KEY, NFT_SOCKET_MARK), (NFTA_SOCKET_DREG, REGISTER.into())]
            .map(|(kind, value)| DefaultNla::new(kind, value.to_be_bytes().into()));
        self.then(Expressions::Other {
            expression_type: "socket".into(),
            attributes: attributes.into(),
        })
    }

    /// `oifname != device`.
    pub fn not_through(self, device: &str) -> Self {
        self.meta(MetaKey::Oifname).compare(Operator::NotEqual, &padded(device))
    }

    /// `iifname == device`.
    pub fn coming_from(self, device: &str) -> Self {
        self.meta(MetaKey::Iifname).compare(Operator::Equal, &padded(device))
    }

    /// `tcp flags & rst == rst`.
    pub fn tcp_reset(self) -> Self {
        self.tcp_flags(RST).compare(Operator::Equal, &[RST])
    }

    /// `tcp flags & (fin | rst) != 0`.
    pub fn tcp_end(self) -> Self {
        self.tcp_flags(FIN | RST).compare(Operator::NotEqual, &[0])
    }

    fn tcp_flags(self, mask: u8) -> Self {
        const TCP: u8 = 6;
        const NFT_PAYLOAD_TRANSPORT_HEADER: u32 = 2;
        const FLAGS_AT: u32 = 13;
        let load = Expressions::Payload(vec![
            Payload::DestinationRegister(REGISTER),
            Payload::Base(NFT_PAYLOAD_TRANSPORT_HEADER),
            Payload::Offset(FLAGS_AT),
            Payload::Len(1),
        ]);
        self.meta(MetaKey::L4Proto).compare(Operator::Equal, &[TCP]).then(load).mask(&[mask])
    }

    /// `meta mark set 0`.
    pub fn clear_mark(self) -> Self {
        self.immediate(REGISTER, DataAttribute::Value(0u32.to_ne_bytes().into()))
            .then(Expressions::Meta(vec![Meta::Key(MetaKey::Mark), Meta::SourceRegister(REGISTER)]))
    }

    /// `counter`.
    pub fn count(self) -> Self {
        self.then(Expressions::Other { expression_type: "counter".into(), attributes: Vec::new() })
    }

    pub fn accept(self) -> Self {
        const NF_ACCEPT: u32 = 1;
        self.verdict(NF_ACCEPT)
    }

    pub fn drop(self) -> Self {
        const NF_DROP: u32 = 0;
        self.verdict(NF_DROP)
    }

    fn verdict(self, code: u32) -> Self {
        let verdict = vec![VerdictAttribute::Code(Verdict::Other(code))];
        self.immediate(Register::Verdict, DataAttribute::Verdict(verdict))
    }

    fn immediate(self, register: Register, data: DataAttribute) -> Self {
        self.then(Expressions::Immediate(vec![
            Immediate::DestinationRegister(register),
            Immediate::Data(data),
        ]))
    }

    fn meta(self, key: MetaKey) -> Self {
        self.then(Expressions::Meta(vec![Meta::Key(key), Meta::DestinationRegister(REGISTER)]))
    }

    fn mask(self, mask: &[u8]) -> Self {
        self.then(Expressions::Bitwise(vec![
            Bitwise::SourceRegister(REGISTER),
            Bitwise::DestinationRegister(REGISTER),
            Bitwise::Length(mask.len().try_into().expect("it fits a register")),
            Bitwise::Mask(DataAttribute::Value(mask.into())),
            Bitwise::Xor(DataAttribute::Value(vec![0; mask.len()])),
        ]))
    }

    fn compare(self, operator: Operator, value: &[u8]) -> Self {
        self.then(Expressions::Cmp(vec![
            Cmp::SourceRegister(REGISTER),
            Cmp::Op(operator),
            Cmp::Data(DataAttribute::Value(value.into())),
        ]))
    }

    fn then(mut self, expression: Expressions) -> Self {
        self.0.push(expression);
        self
    }
}

/// Adding the table first makes deleting it succeed whether or not it was there.
fn removal(table: &str) -> Vec<NfTablesMessage> {
    vec![NfTablesMessage::NewTable(named(table)), NfTablesMessage::DeleteTable(named(table))]
}

fn padded(device: &str) -> [u8; 16] {
    let mut name = [0; _];
    name[..device.len()].copy_from_slice(device.as_bytes());
    name
}

fn named(table: &str) -> TableMessage {
    TableMessage { attributes: vec![TableAttribute::Name(table.into())] }
}

fn encode(inner: impl Into<NetfilterMessageInner>, flags: u16, resource: u16) -> Vec<u8> {
    let header = NetfilterHeader::new(NetfilterProtoFamily::Inet, 0, resource);
    let mut message = NetlinkMessage::from(NetfilterMessage::new(header, inner));
    message.header.flags = NLM_F_REQUEST | flags;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    bytes
}

// Hands each frame to the switch's end of the server's ring, with no skb, as a
// wire would. After a change, run `make ebpf`.

#include "bpf.h"

// mod.rs makes the interface with this index.
enum { WIRE_INDEX = 900 };

static long (*const redirect)(__u32 interface,
                              __u64 flags) = (void *)BPF_FUNC_redirect;

SECTION("xdp")
int feed(void) { return (int)redirect(WIRE_INDEX, 0); }

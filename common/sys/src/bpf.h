// What Spiral's eBPF programs share in place of libbpf's headers.

#include <linux/bpf.h>

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define OPAQUE(value) __asm__ volatile("" : "+r"(value))
// A map's attributes are the types of its fields.
#define NUMBER(name, value) int(*name)[value]

// The kernel shows its sockets only to a program whose licence is compatible
// with its own.
char licence_name[] SECTION("license") = "Dual MIT/GPL";
// A test compares this with the source, to notice an object file that is out of
// date.
char source_digest[] SECTION("digest") = SOURCE_DIGEST;

/* The steps are numbered as in docs/gmsk.md. In every array of bits, the highest bit of a byte comes first. */
#include "otfs_encoder.h"

enum { ID_BYTES = 4, CRC_BYTES = 4, TAIL_BITS = 6, MAX_GENERATORS = 8 };

struct code {
    uint8_t rate;
    uint8_t count;
    uint8_t generators[MAX_GENERATORS];
};

static const struct code codes[] = {
    {2, 2, {0171, 0133}},
    {4, 4, {0117, 0127, 0155, 0171}},
    {5, 5, {0175, 0131, 0135, 0135, 0147}},
    {8, 8, {0153, 0111, 0165, 0173, 0135, 0135, 0147, 0137}},
    {16, 8, {0153, 0111, 0165, 0173, 0135, 0135, 0147, 0137}},
};

static unsigned get_bit(const uint8_t *bits, unsigned index)
{
    return (bits[index >> 3] >> (7 - (index & 7))) & 1u;
}

static void put_bit(uint8_t *bits, unsigned index, unsigned bit)
{
    unsigned mask = 0x80u >> (index & 7);
    bits[index >> 3] = (uint8_t)(bit ? bits[index >> 3] | mask : bits[index >> 3] & ~mask);
}

static unsigned parity(unsigned byte)
{
    byte ^= byte >> 4;
    byte ^= byte >> 2;
    return (byte ^ (byte >> 1)) & 1u;
}

/* A Cortex-M0 cannot divide. */
static unsigned quotient(unsigned dividend, unsigned divisor)
{
    unsigned result = 0;
    for (unsigned bit = 1u << 10; bit; bit >>= 1) {
        if ((uint32_t)(result | bit) * divisor <= dividend) result |= bit;
    }
    return result;
}

static unsigned common_factor(unsigned one, unsigned other)
{
    while (one != other) {
        if (one > other) one -= other;
        else other -= one;
    }
    return one;
}

/* That of zlib and Ethernet. */
static uint32_t crc32(const uint8_t *bytes, unsigned count)
{
    uint32_t crc = 0xFFFFFFFFu;
    for (unsigned i = 0; i < count; i++) {
        crc ^= bytes[i];
        for (unsigned bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1u ? 0xEDB88320u : 0u);
    }
    return ~crc;
}

static void put_word(uint8_t *bytes, uint32_t word)
{
    for (unsigned i = 0; i < 4; i++) bytes[i] = (uint8_t)(word >> (24 - 8 * i));
}

static const struct code *code_of(const struct otfs_link *link)
{
    for (unsigned i = 0; i < sizeof codes / sizeof codes[0]; i++) {
        if (codes[i].rate == link->code_rate) return &codes[i];
    }
    return NULL;
}

static uint32_t burst_bits(const struct otfs_link *link)
{
    return (uint32_t)link->doppler_bins * ((uint32_t)link->delay_bins + link->cyclic_prefix);
}

static int is_valid(const struct otfs_link *link)
{
    int is_even = !((link->delay_bins | link->pilot_bins) & 1);
    int has_guard = link->guard_bins < link->pilot_bins && link->guard_bins <= link->cyclic_prefix;
    int has_data = link->pilot_bins + link->guard_bins < link->delay_bins;
    int fits = link->cyclic_prefix <= link->delay_bins && burst_bits(link) <= 8 * OTFS_MAX_BYTES;
    return is_even && has_guard && has_data && fits && code_of(link);
}

/* Step 1: the length, the id if `id_bytes` is not 0, the message and the CRC. Returns their count of bits. */
static unsigned make_packet(uint8_t *packet, unsigned id_bytes, uint32_t id, const uint8_t *message, unsigned length)
{
    unsigned end = 1 + id_bytes + length;
    packet[0] = (uint8_t)(id_bytes + length);
    if (id_bytes) put_word(packet + 1, id);
    for (unsigned i = 0; i < length; i++) packet[1 + id_bytes + i] = message[i];
    put_word(packet + end, crc32(packet, end));
    return 8 * (end + CRC_BYTES);
}

/* Steps 2 to 4: encode the packet and the zeros after it, over and over, and deal the bits out to their places. */
static void fill_places(uint8_t *data, unsigned places, const struct code *code, const uint8_t *packet, unsigned bits)
{
    unsigned inputs = quotient(places, code->rate);
    unsigned stride = (unsigned)(((uint32_t)places * 49) >> 7);
    unsigned state = 0, input = 0, place = 0, filled = 0;
    while (common_factor(stride, places) != 1) stride++;
    while (filled < places) {
        state = (state >> 1) | (input < bits ? get_bit(packet, input) << 6 : 0u);
        for (unsigned g = 0; g < code->count && filled < places; g++, filled++) {
            put_bit(data, place, parity(state & code->generators[g]) ^ (g & 1u));
            place += stride;
            if (place >= places) place -= places;
        }
        if (++input == inputs) input = 0;
    }
}

/* Steps 5 to 7: scramble each symbol, give it its guard and prefix, and turn its signs into the radio's bits. */
static void make_burst(uint8_t *burst, const struct otfs_link *link, uint32_t pilot, const uint8_t *data)
{
    unsigned size = link->delay_bins;
    unsigned guard_from = size - link->guard_bins;
    unsigned guard_shift = size - link->pilot_bins;
    uint32_t random = 2654435769u * (pilot + 1) + link->pilot_seed;
    unsigned place = 0, sent = 0, previous = 0;
    uint8_t signs[32]; /* of one symbol: 1 where c is -1 */

    for (unsigned n = 0; n < link->doppler_bins; n++) {
        for (unsigned l = 0; l < guard_from; l++) {
            random = 1664525u * random + 1013904223u;
            put_bit(signs, l, (unsigned)(random >> 31) ^ (l < link->pilot_bins ? 0u : get_bit(data, place++)));
        }
        for (unsigned l = guard_from; l < size; l++) {
            put_bit(signs, l, get_bit(signs, l - guard_shift) ^ ((guard_shift >> 1) & 1u));
        }
        for (unsigned t = size - link->cyclic_prefix; t < 2 * size; t++) {
            unsigned sign = t < size ? get_bit(signs, t) ^ ((size >> 1) & 1u) : get_bit(signs, t - size);
            put_bit(burst, sent++, sign == previous);
            previous = sign;
        }
    }
    while (sent & 7) put_bit(burst, sent++, 0);
}

int otfs_encode(const struct otfs_link *link, uint32_t id, const uint8_t *message, size_t length, uint32_t pilot,
                uint8_t burst[OTFS_MAX_BYTES])
{
    uint8_t packet[OTFS_MAX_BYTES / 2 + 1];
    uint8_t data[OTFS_MAX_BYTES];
    if (!is_valid(link)) return OTFS_BAD_LINK;

    unsigned id_bytes = link->shared_pilots ? ID_BYTES : 0;
    unsigned places = (unsigned)link->doppler_bins * (unsigned)(link->delay_bins - link->pilot_bins - link->guard_bins);
    unsigned room = quotient(places, link->code_rate);
    if (length > OTFS_MAX_BYTES || 8 * (1 + id_bytes + length + CRC_BYTES) + TAIL_BITS > room) return OTFS_TOO_LONG;
    if (link->shared_pilots && pilot >= link->shared_pilots) return OTFS_BAD_PILOT;

    unsigned bits = make_packet(packet, id_bytes, id, message, (unsigned)length);
    fill_places(data, places, code_of(link), packet, bits);
    make_burst(burst, link, link->shared_pilots ? pilot : id, data);
    return (int)((burst_bits(link) + 7) >> 3);
}

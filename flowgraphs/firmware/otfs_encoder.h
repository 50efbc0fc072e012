/* The encoder of a leo-otfs sensor: from an id and a message to the bytes that a GMSK radio sends.
 *
 * It is C99, with no heap, no floating point, no division and no library. It keeps no state between calls.
 * docs/gmsk.md specifies the waveform, and docs/on-air.md gives the radio's settings.
 *
 *     static const struct otfs_link link = OTFS_SENSOR_LINK;
 *     uint8_t burst[OTFS_MAX_BYTES];
 *     int size = otfs_encode(&link, id, message, sizeof message, random_byte() % 16, burst);
 */
#ifndef OTFS_ENCODER_H
#define OTFS_ENCODER_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The longest burst, which is the buffer of an SX126x. */
#define OTFS_MAX_BYTES 255

/* The keys of a link file that shape the bytes. */
struct otfs_link {
    uint8_t delay_bins;
    uint8_t doppler_bins;
    uint8_t cyclic_prefix;
    uint8_t pilot_bins;
    uint8_t guard_bins;
    uint8_t code_rate; /* R, for a rate of 1 / R */
    uint32_t shared_pilots;
    uint32_t pilot_seed;
};

/* Those of recordings/sensor.toml and of recordings/sensor-868.toml, which are the same. */
#define OTFS_SENSOR_LINK {84, 24, 1, 26, 1, 5, 16, 0}

enum otfs_error {
    OTFS_BAD_LINK = -1,  /* it is no GMSK link, or its burst is longer than OTFS_MAX_BYTES */
    OTFS_TOO_LONG = -2,  /* the message does not fit */
    OTFS_BAD_PILOT = -3  /* the pilot is not below shared_pilots */
};

/* Write one burst, and return its count of bytes; or return an otfs_error, and write nothing.
 *
 * Draw `pilot` afresh for each burst, from a source that differs between devices. On a link without shared pilots it
 * is not used, since the id is then the pilot.
 */
int otfs_encode(const struct otfs_link *link, uint32_t id, const uint8_t *message, size_t length, uint32_t pilot,
                uint8_t burst[OTFS_MAX_BYTES]);

#ifdef __cplusplus
}
#endif

#endif

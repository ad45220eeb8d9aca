# A stand-in for your program: it reads a parameter file, and prints 30 noisy readings of a decaying signal.
{ value[$1] = $3 }
END {
    srand(value["seed"])
    for (i = 0; i < 30; i++) {
        noise = sqrt(-2 * log(1 - 0.999999 * rand())) * cos(6.2831853 * rand())
        print value["amplitude"] * exp(-value["rate"] * 3 * i / 29) + 0.2 * noise
    }
}

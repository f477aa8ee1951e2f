! Reads MARCS models as Turbospectrum's babsma or as MOOG's type WEBMARCS does, and prints one line for each.
! Like babsma it holds Turbospectrum's numbers in single precision.
program read_marcs
  implicit none
  character(400) :: kind, path
  integer :: file

  call get_command_argument(1, kind)
  do file = 2, command_argument_count()
    call get_command_argument(file, path)
    open (1, file=path, status='old', action='read')
    if (kind == 'turbospectrum') call turbospectrum
    if (kind == 'moog') call moog
    close (1)
  end do

contains

  ! Prints log g, then for each layer tau_5000, T, Pe, Pg, microturbulence and radius (0 if plane-parallel).
  subroutine turbospectrum
    character(50) :: label
    integer :: n, k, integrate
    real :: wavelength, logg, scale, layer(6, 150)

    read (1, *) label, n, wavelength, logg, integrate, scale
    if (n > 150 .or. wavelength /= 5000 .or. integrate /= 0 .or. scale /= 0) error stop 'first line'
    layer = 0
    do k = 1, n
      read (1, *) layer(1:merge(6, 5, label(1:3) == 'sph'), k)
      layer([1, 3, 4], k) = 10**layer([1, 3, 4], k)
    end do
    print '(*(ES17.8E3))', logg, layer(:, 1:n)
  end subroutine

  ! Prints microturbulence, [M/H], the listed abundances of 95 elements (999 if not listed), then for each
  ! layer tau_5000, T, Pe and Pg as they are after MOOG's guesses.
  subroutine moog
    character(80) :: card
    integer :: n, i, k, count
    real(8) :: wavelength, unused, tau(100), t(100), pe(100), pg(100), speed(6), mh
    real(8) :: element(95), listed(95), abundance(95)

    read (1, '(A10)') card
    if (card /= 'WEBMARCS') error stop 'not WEBMARCS'
    read (1, '(/A80)') card
    read (card(11:), *) n
    read (1, *) wavelength
    if (n > 100 .or. wavelength /= 5000) error stop 'layers or wavelength'
    do i = 1, n
      read (1, *) k, unused, tau(i), unused, t(i), pe(i), pg(i)
      if (k /= i) error stop 'layer numbers'
    end do
    if (pg(n) / pg(1) < 10) pg(:n) = 10**pg(:n)
    if (pe(n) / pe(1) < 20) pe(:n) = 10**pe(:n)
    if (pe(n) >= 1d7) pe(:n) = pe(:n) * 1.38054d-16 * t(:n)
    if (tau(1) < 0) tau(:n) = 10**tau(:n)
    read (1, '(6E13.0)') speed
    if (speed(2) /= 0) error stop 'the microturbulence leaves its field'
    read (1, '(A80)') card
    read (card(11:), *) count, mh
    if (count > 0) read (1, *) (element(i), listed(i), i=1, count)
    abundance = 999
    abundance(int(element(:count))) = listed(:count)
    read (1, '(A80)') card
    read (card(11:), *) count
    if (count /= 0) error stop 'molecules'
    print '(*(ES17.8E3))', speed(1), mh, abundance, (tau(i), t(i), pe(i), pg(i), i=1, n)
  end subroutine
end program read_marcs
